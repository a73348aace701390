"""When a state counts as poorly estimated. The printed warnings and the report's verdicts share these rules."""

from typing import NamedTuple

from kmhe.evaluation.settings import SETTINGS
from kmhe.online.fitted import Fitted


class Errors(NamedTuple):
    """One state's RMSE in its units, beside those of two baselines that need no model. None means not known."""

    rmse: float | None = None
    of_mean: float | None = None  # of always answering the training mean
    of_last: float | None = None  # of holding the last lab value
    spread: float | None = None  # the state's standard deviation in training, beside the errors of a fit

    @property
    def is_constant(self) -> bool:
        return self.of_mean == 0 or self.of_last == 0

    @property
    def is_poor(self) -> bool:
        """Where a state drifts, the mean of the other blocks is far off, and easier to beat than the record's own."""
        if not (self.rmse and self.of_mean):
            return False
        if self.spread and self.of_mean < SETTINGS.rounding_error * self.spread:
            return False
        return self.rmse > SETTINGS.poor_error_ratio * min(self.of_mean, self.spread or self.of_mean)

    @property
    def is_behind_last(self) -> bool:
        return bool(self.rmse and self.of_last and self.of_last < self.rmse)


def what_it_reads(model: Fitted) -> str:
    """What a verdict calls the model's signals."""
    return "sensors" if model.columns.sensors else "inputs"


def errors_by_state(model: Fitted) -> dict[str, Errors]:
    """Those of its fit."""
    validation = model.details.validation
    assert validation is not None
    spreads = dict(zip(model.columns.states, model.scaling.states.std.tolist(), strict=True))
    return {
        name: Errors(rmse, validation.rmse_of_mean[name], validation.rmse_of_last.get(name), spreads.get(name))
        for name, rmse in validation.rmse.items()
    }
