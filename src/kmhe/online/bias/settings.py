"""The settings of the bias correction that are the same for every model."""

from typing import NamedTuple


class BiasSettings(NamedTuple):
    """All were chosen, except where a comment derives one.

    An *innovation* is a lab result less the corrected estimate, and its *score* is that in standard deviations.
    A *rate* is the weight of the newest result in a running mean.
    """

    feature_limit: float = 4.0  # standard deviations; features are clamped to it, which bounds the correction

    # Late results
    kept_rows: int = 8192  # estimates in each of the two rings of `PastEstimates`; state files have this length
    min_stride: int = 8  # rows between the estimates in the thinned ring
    min_reach_days: int = 30  # the stride grows until the thinned ring reaches back this far
    min_coverage: float = 0.5  # the share of a composite sample's period for which estimates must be at hand
    max_open_samples: int = 2048  # that can still be corrected, or have an older one put before them
    cache_bytes: int = 32 * 2**20  # for the newest posteriors, which spare filtering all open samples again

    # Outliers
    heavy_tail_from: float = 1.2  # a score from which the result counts as noisier, in proportion
    outlier_score: float = 6.0  # a result with a larger score is an outlier, if it also passes the next
    outlier_uncorrected: float = 3.0  # standard deviations of the uncorrected estimate's error
    outlier_agreement: float = 3.0  # two outliers running are a jump if their innovations are within this factor
    max_change_variance: float = 1e8  # noise variances; a larger one would cost P its digits, and adds no gain
    lasting_share_of_jump: float = 0.5  # of a jump's variance, which goes to the slowest offset

    # Trends
    trend_rate: float = 0.3  # of the scores; by chance their mean then has a deviation of √(0.3 / 1.7) = 0.42
    trend_threshold: float = 1.2  # a mean score beyond this, about three such deviations, is a trend
    max_trend_score: float = 2.5  # the most that one score counts for in that mean
    lasting_share_of_trend: float = 0.25  # of a trend's variance, which goes to the slowest offset

    # Widening the variance, and shrinking a correction that does not help
    variance_factor_rate: float = 0.1  # of the squared scores
    max_squared_score: float = 16.0  # times the present factor; the most that one result counts for in it
    usefulness_decay: float = 0.95  # per result, of the sums that tell whether corrections have lowered the error
    usefulness_prior: float = 2.0  # noise variances of useful correction that those sums start from


BIAS = BiasSettings()
