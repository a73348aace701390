"""When a state counts as poorly estimated. The printed warnings and the report's verdicts share these rules."""

from typing import NamedTuple

from kmhe.online.details import Validation

_NO_BETTER_THAN_MEAN = 0.9


class Errors(NamedTuple):
    """One state's RMSE in its units, beside those of the two answers that need no model. None is not known."""

    rmse: float | None = None
    of_mean: float | None = None
    of_last: float | None = None

    @property
    def is_poor(self) -> bool:
        return bool(self.rmse and self.of_mean and self.rmse > _NO_BETTER_THAN_MEAN * self.of_mean)

    @property
    def is_behind_last(self) -> bool:
        return bool(self.rmse and self.of_last and self.of_last < self.rmse)


def errors_in(validation: Validation) -> dict[str, Errors]:
    return {
        name: Errors(rmse, validation.rmse_of_mean[name], validation.rmse_of_last.get(name))
        for name, rmse in validation.rmse.items()
    }
