"""The tuning of the filter bank, the hyperparameter search and the sparse regression."""

from dataclasses import dataclass

LogNormal = tuple[float, float]  # the mean and the standard deviation of a hyperparameter's logarithm


@dataclass(frozen=True)
class GaussianProcessSettings:
    """Every value was chosen, unless it says that it was tuned. Variances are in units of the lab values' variance."""

    # The filter bank. More filters give a longer memory and a slower step.
    lag_features: int = 128  # lagged readings, shared among the channels
    lags_per_channel: tuple[int, int] = (2, 64)  # the least and the most
    recent_lags: int = 2  # rows; older lags enter only the linear term
    longest_span: tuple[int, int] = (4, 512)  # rows; the least and the most for the slowest running mean
    spans_in_record: int = 16  # within those limits, the slowest running mean fits so often into the record
    many_channels: int = 24  # with more, only every second span gets a running mean

    # The one-step predictor with which the bank fills in a missing reading
    predictor_ridge_per_row: float = 1e-3  # the penalty that pulls it towards each channel's own persistence
    max_spectral_radius: float = 0.999  # so that a long gap fades to the mean
    covariance_loading: float = 0.01  # the least share by which the variances of its errors are raised

    # The priors of the hyperparameters
    constant_variance: float = 4.0  # σ²_c, which is not learned
    noise_prior: LogNormal = (-2.5, 3.0)  # of σ²_e
    smooth_prior: LogNormal = (-1.5, 2.0)  # of σ²_f
    fast_offset_prior: LogNormal = (-3.0, 2.0)  # of the fast offset's variance
    slow_offset_prior: LogNormal = (-2.0, 2.0)  # of the slow offset's variance
    fast_tau_intervals: int = 3  # the prior median of τ_fast, in mean intervals between the lab values used
    fast_tau_spread: float = 1.0  # the standard deviation of log τ_fast
    slow_taus_in_record: int = 5  # τ_slow, which is not learned, is the record's length over this
    linear_scale_prior: LogNormal = (-1.0, 2.0)  # of the factor common to all of s
    metric_scale_prior: LogNormal = (0.0, 1.5)  # of the factor common to all of m
    metric_relevance_prior: LogNormal = (0.0, 1.0)  # of a channel's or a filter group's factor in m
    difference_relevance: float = 0.3  # a difference's prior share of s and m, beside that of a lag or a mean
    usual_channels: int = 12  # with more, few of them matter, so the prior of their factors in s widens
    max_channel_widening: float = 2.0  # the largest factor on that prior's standard deviation

    # The search for the hyperparameters
    search_labels_per_channel: int = 8  # lab values that it uses; its time grows with their cube
    search_labels: tuple[int, int] = (256, 448)  # the least and the most
    max_iterations: int = 20  # of L-BFGS-B
    rough_iterations: int = 8  # for a fold that only measures the error, which then differs by about 1%; tuned
    tolerance: float = 1e-4  # it stops when an iteration lowers the cost by a smaller share
    search_radius: float = 5.0  # prior standard deviations, within which it stays
    jitter: float = 1e-6  # added to a kernel matrix's diagonal, so that it can be factorised

    # The sparse regression. Features, directions and inducing points all cost time in each step.
    min_labels: int = 3  # with fewer lab values, the regression is their mean
    max_labels: int = 8000  # lab values on which the weights are fitted
    rough_labels: int = 2000  # the same, for a fold that only measures the error; tuned
    max_composite_rows: int = 40_000  # rows that those may cover together, if they are composite samples
    max_features: int = 256  # kept for the linear term, and as many for the smooth term
    directions: tuple[int, int] = (12, 24)  # the least and the most in which f varies; between them, one per channel
    inducing_points: int = 256  # more follow f more closely
    candidates_per_point: int = 8  # the inducing points are picked from so many times as many rows
    lasting_offset_share: float = 0.5  # of the slow offset at the last lab value, which stays in the model
    exponential_reach: float = 1.35  # times the largest shifted lab value, the most that a logarithm is turned into
    probe_rows: int = 256  # random rows at which the posterior variance is kept
    block_rows: int = 4096  # predicted at once; it bounds the memory and changes no result


SETTINGS = GaussianProcessSettings()
