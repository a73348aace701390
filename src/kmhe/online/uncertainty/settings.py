"""The settings of the variance that are the same for every model."""

from typing import NamedTuple


class UncertaintySettings(NamedTuple):
    """Compiled code takes these as constants. All were chosen, none derived.

    A *rate* is the weight of the newest row in a running mean. s is the residual mean square, which is 1 when usual.
    """

    mean_square_rate: float = 1 / 8  # of s
    max_squared_residual: float = 100.0  # usual squares; the most that one sensor's residual counts for in s
    usual_peak: float = 4.0  # of s in normal operation; only a higher peak counts as an upset
    upset_rows: float = 500.0  # the time constant of that peak, and so of the error that an upset leaves
    min_factor: float = 0.4  # the share of the held-out variance that is left in the deepest calm

    missing_rate: float = 1 / 8  # of the share of rows in which a sensor is missing
    min_missing_excess: float = 0.01  # a share; a sensor that is missing hardly more often than usual adds nothing
    outage_rate: float = 1 / 4  # of the share of the sensors, and of the inputs, that are missing
    outage_over_below: float = 1e-3  # the share under which an outage is over, and costs the step no more time

    unsampled_from: float = 3.0  # times the rest of the variance; a larger term, which doubles `std`, is flagged
    per_novelty: float = 1.0  # times the usual `std`, is the variance that it adds; tuned on validation rows
    novel_from: float = 1.0  # a larger novelty is flagged too, since a poor model's `std` would hardly ever double


UNCERTAINTY = UncertaintySettings()
