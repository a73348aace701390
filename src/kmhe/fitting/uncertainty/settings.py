"""The tuning of how the variance of the estimates is identified."""

from dataclasses import dataclass


@dataclass(frozen=True)
class UncertaintyFitSettings:
    """Every value was chosen, except where it is said to be derived or tuned."""

    # The usual variance
    small_sample_labels: int = 4  # a mean square of n residuals is multiplied by 1 + this/n, as Student's t widens
    min_pairs: int = 200  # of lab values in neighbouring rows, to tell the error from the lab's noise
    max_error_share: float = 0.6  # of the residuals' variance; if the error has more, the lab's noise is left in
    rows_per_state: int = 10  # complete lab rows, to tell a reading's signal from its noise
    min_noise_share: float = 0.05  # of what is new in a reading, which counts as noise

    # The rescaling to the held-out coverage
    coverage: float = 0.95  # the share of the lab values that the interval should hold
    normal_quantile: float = 1.96  # derived: that interval's half width in standard deviations
    quantile_blocks: int = 8  # at most (tuned), in each of which that quantile is taken,
    quantile_labels: int = 40  # from at least so many lab values
    half_weight_labels: int = 60  # with so many, the empirical quantile counts as much as the variance
    lasting_blocks: int = 20  # into which the lab values are cut, to see whether errors last
    min_block_labels: int = 4  # lab values in such a block; with fewer in all, the variance is not rescaled
    lasting_widening: float = 2.0  # times the variance, added if errors last throughout a block
    persistence_limits: tuple[float, float] = (0.25, 2.0)  # of the factor on a variance without the lab's noise

    # Calm rows
    min_calm_rows: int = 2000  # with fewer, the variance does not fall in a calm
    max_calm_slope: float = 2.0  # shares of the usual variance, for each unit of residual mean square

    # The probes. More rows give surer terms and a slower fit.
    probe_rows: int = 4096  # for starts, outages and slow sensors
    sensor_loss_rows: int = 1000  # for the loss of one sensor, which is run once for each
    starts: int = 8  # that are tried
    start_range: tuple[float, float] = (0.2, 0.8)  # the part of the probe over which they are spread
    start_octaves: int = 10  # each is followed for 2^this − 1 rows, and gives one variance for each octave of its age
    outages: int = 12  # periods in the probe, each of which ends in an outage
    cheap_outage_entries: int = 100  # readings in a window; imputing more is slow, so then there are fewer outages,
    fewest_outages: int = 2  # down to this many
    outage_period_parts: int = 4  # of so many equal parts of a period, only the first has its readings
    max_missing_share: float = 0.999  # caps a sensor's usual share of missing rows, to avoid a division by zero
    max_outage_share: float = 0.9  # the same for all sensors, or all inputs, together
    dropped_reading_stride: int = 3  # of a slow sensor's readings, the last of every so many is left out
    notable_staleness: float = 0.1  # of the variance; a slow sensor's old readings count only if they add more

    # Conditions that the lab has not sampled
    negligible_component: float = 1e-3  # of the largest one's variance; a smaller principal component is dropped
    max_components: int = 8  # principal components of the readings, among which directions are sought
    labels_per_component: int = 6  # fewer lab values allow fewer components
    covariance_ridge: float = 0.01  # added to the variances at the lab's rows, where those of all rows are 1
    min_variance_ratio: float = 3.0  # of all rows to the lab's rows, for a direction to count as unsampled
    chance_draws: int = 20  # random samples of rows, which show what ratio chance gives
    chance_quantile: float = 0.9  # of their ratios,
    beyond_chance: float = 1.5  # which a direction's ratio must also exceed by this factor
    max_directions: int = 4  # that are kept
    slope_safety: float = 2.0  # the factor on the growth of the regression's posterior variance along them
    min_slope: float = 0.04  # of the variance; so `std` doubles at nine times the spread of the lab's rows, or sooner


SETTINGS = UncertaintyFitSettings()
