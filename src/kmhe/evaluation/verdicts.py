"""When a state counts as poorly estimated. The printed warnings and the report's verdicts share these rules."""

from typing import NamedTuple

from kmhe.evaluation.settings import SETTINGS
from kmhe.online.details import Validation


class Errors(NamedTuple):
    """One state's RMSE in its units, beside those of two baselines that need no model. None means not known."""

    rmse: float | None = None
    of_mean: float | None = None  # of always answering the training mean
    of_last: float | None = None  # of holding the last lab value

    @property
    def is_poor(self) -> bool:
        return bool(self.rmse and self.of_mean and self.rmse > SETTINGS.poor_error_ratio * self.of_mean)

    @property
    def is_behind_last(self) -> bool:
        return bool(self.rmse and self.of_last and self.of_last < self.rmse)


def errors_by_state(validation: Validation) -> dict[str, Errors]:
    return {
        name: Errors(rmse, validation.rmse_of_mean[name], validation.rmse_of_last.get(name))
        for name, rmse in validation.rmse.items()
    }
