"""The thresholds and tolerances by which a model is judged. None of them changes an estimate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EvaluationSettings:
    """All were chosen, not derived or tuned."""

    poor_error_ratio: float = 0.9
    """A state is poorly estimated if its RMSE is above this share of the RMSE of always answering the mean.

    For a fit, the state's standard deviation takes the place of that RMSE if it is smaller.
    """

    rounding_error: float = 1e-9
    """A state is constant if the RMSE of its mean is below this, in the model's standardised units."""

    rank_tolerance: float = 1e-3
    """Singular values below this share of the largest do not count towards a Hankel matrix's rank."""

    scheduler_ridge: float = 1e-8
    """Per Hankel column, in standardised units squared. It keeps the scheduler's linear fit solvable."""

    reference_tolerance: float = 1e-6
    """The absolute and the relative tolerance of SCS, when trials are run with the reference solver."""


SETTINGS = EvaluationSettings()
