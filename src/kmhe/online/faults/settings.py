"""The settings of fault detection that are the same for every model. The thresholds themselves are fitted."""

from typing import NamedTuple


class FaultSettings(NamedTuple):
    """Compiled code takes these as constants. All were chosen, none derived.

    A *rate* is the weight of the newest row in a running mean. A *width* is that of a channel's range in training, but
    at least one standard deviation. A *threshold* is a channel's alarm threshold in `Parity`.
    """

    # Range checks
    outside_margin: float = 0.1  # widths beyond the range from which a value is flagged as `outside`
    absurd_margin: float = 10.0  # widths beyond the range from which a value is never used
    rest_tolerance: float = 1e-6  # standard deviations; a reading so near to a value of rest differs only by rounding

    # Implausible levels
    far_margin: float = 1.0  # widths beyond the range that a jump must end at; it is also the smallest jump
    jump_factor: float = 3.0  # times a sensor's largest step in training, which a jump exceeds
    unseen_jump: float = 3.0  # widths that the plant may move in blank rows, one in each, or lie beyond at the start
    vouching_margin: float = 0.5  # widths beyond its range from which another channel shows that the plant has moved
    slip_factors: tuple[float, float] = (100.0, 1000.0)  # stored models have a number for each, so these cannot change
    slip_fall: float = 30.0  # the factor by which a reading is smaller than the one before, for a slip to begin
    slip_margin: float = 0.5  # widths beyond the range, from which a reading times the factor ends the slip

    # Leave-one-out residuals
    max_spike_rows: int = 4  # rows running in which a sensor is rejected as a spike; then it counts as drifting
    sensors_per_spike: int = 8  # at most one in so many is rejected in a row; if more are off, the plant has moved
    drift_rate: float = 1 / 24  # of the residual's running mean, which finds a drift in a model with no `Parity`

    # Parity relations. Stored models were fitted with the first three, so those cannot change.
    residual_rate: float = 1 / 8  # a; a lower one finds smaller offsets, but later
    trend_rate: float = 1 / 4  # of the running mean that a trend is measured from
    min_radicand: float = 0.01  # below it the square root of the power transform goes on as a straight line
    settling_rows: int = 12  # after a start, in which the trends settle and nothing new is found
    max_innovation: float = 3.0  # thresholds; r − m is cut to it, so one wild reading raises no alarm, and four do

    # Isolation
    candidate_margin: float = 0.75  # thresholds; a channel whose T is within the square of this of the best is named
    upset_from: float = 2.0  # thresholds; a sensor this far off is `outside` even if no one offset explains the rest
    recovered_below: float = 0.5  # thresholds; a distrusted sensor is trusted again once its offset is smaller
    sensors_per_distrusted: int = 4  # at most one in so many is distrusted at once
    offset_variance_factor: float = 4.0  # on the variance of b̂, since relations hold less well than in training
    past_offset_decay: float = 1 / 128  # per row, of the variance that an offset has left in the estimates


FAULTS = FaultSettings()
