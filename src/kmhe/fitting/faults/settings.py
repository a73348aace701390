"""The tuning of how the fault checks are learned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FaultFitSettings:
    """Every value was chosen; none is derived."""

    # Spikes, stuck sensors and values out of range. Larger limits give fewer flags.
    min_usual_residual: float = 1e-3  # a floor on the root mean square of a sensor's leave-one-out residual
    spike_rms_factor: float = 8.0  # a spike's leave-one-out residual is so many times that root mean square,
    spike_quantile_factor: float = 3.0  # and so many times the following quantile of its size
    spike_quantile: float = 0.999
    stuck_factor: float = 3.0  # a stuck sensor repeats so many times as long as ever in training, or as its cycle,
    min_stuck_rows: int = 8  # and for more rows than this
    rest_repeats: int = 2  # a sensor rests at 0, or at an end of its range, if it has repeated that value so often
    rest_count: int = 3  # on so many separate occasions
    max_range_widening: float = 10.0  # times the usual margin, for a channel that hardly moves the estimates
    range_probe_rows: int = 64  # on which a channel's effect on the estimates is measured for that
    upset_threshold: float = 36.0  # the residual mean square that is an upset: six times the usual residuals

    # Slipped readings, where a channel's own range reaches down to them
    slip_patience_factor: int = 3  # so many times the most in a row in training are still believed,
    min_slip_patience: int = 2  # and so many more

    # The parity relations
    min_ridge: float = 1e-6  # added to the diagonal of the features' second moments,
    ridge: float = 0.003  # with this times the number of features over the number of rows
    transform_gain: float = 1.25  # the factor by which a power transform must shrink the detectable offsets
    trend_gain: float = 1.6  # the same for the sensors' trends; higher, since they slow the answer to a step
    gain_quantile: float = 0.75  # over the sensors, at which that factor is taken
    undetectable_offset: float = 4.0  # standard deviations; a larger detectable offset counts as this one
    max_unexplained: float = 0.25  # of a sensor's variance, if the other sensors are to stand in for it
    max_unexplained_after_inputs: float = 0.5  # of what the inputs leave, where it takes their help too

    # Inputs under feedback
    max_loop_remainder: float = 0.2  # of what an input's own past leaves open; the sensors explain the rest
    loop_rows: int = 20_000  # the most on which that is judged
    loop_rows_per_regressor: int = 3  # with fewer, the sensors would explain any input

    # The power transform
    straight_curvature: float = 1e-4  # stands for no transform, so that one formula serves all channels
    curvature_shares: tuple[float, ...] = (0.6, 0.85, 0.97)  # tried, of that which puts √0 at an end of the range
    min_range_end: float = 0.1  # standard deviations from the mean; it bounds a nearly constant channel's curvature
    curvature_penalty: float = 0.03  # the negative log likelihood per row that a curved channel must save
    sweeps: int = 3  # of the search over all channels
    max_transformed_channels: int = 100  # with more, the search is skipped for its cost
    transform_rows: int = 4000  # the most on which it runs

    # The alarm thresholds, in usual sizes of a residual's running mean. A threshold is a peak times a margin.
    peak_quantile: float = 0.999  # of the running mean's size on the record
    min_peak: float = 2.75
    margin: float = 1.4  # on a long record whose residuals do not last
    lasting_margin: float = 1.25  # added for residuals that keep to one side throughout a block
    lasting_blocks: int = 8  # into which the held-out rows are cut for that
    short_record_rows: int = 100  # the margin also grows by this over the number of rows
    min_threshold: float = 5.0
    max_residual_scale: float = 0.5  # standard deviations; a channel that is predicted less well is not checked

    # What a fault costs
    probe_lead_in_rows: int = 64  # in which the estimator settles
    probe_rows: int = 192  # which follow: the offset is on in the first third, and its trace is taken in the last half
    probe_offset: float = 0.5  # standard deviations
    ramp_share: float = 0.25  # the squared trace of an offset that grew steadily, beside that of one that stood
    negligible_loss: float = 0.1  # of the error's variance; a sensor whose loss adds less may always be distrusted

    # The choice of rules
    harm_ratio: float = 1.02  # rules do harm if they multiply the error by more
    max_spared_sensors: int = 4  # that are only named, before whole rules are switched off
    aftermath_rows: int = 48  # after a sensor was distrusted, in which added error is put down to it
    notable_harm: float = 0.01  # of the squared error; a sensor that adds less is not spared


SETTINGS = FaultFitSettings()
