"""The tuning of how self-calibration is learned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InstrumentFitSettings:
    """Every value was chosen; none is derived."""

    # Which records get it
    max_channels: int = 128  # a block costs the cube of their number
    min_rows: int = 256  # to learn from,
    min_rows_per_channel: int = 16  # and so many for each channel

    # Which channels are instruments, and of what kind
    min_distinct_values: int = 12  # a column with fewer is a setting or a switch
    max_below_zero: float = 0.25  # standard deviations; the error of a signal that stays above this is a factor
    offset_span: float = 4.0  # standard deviations; the error of any other is an offset, as a share of this
    max_unexplained: float = 0.25  # of the variance of a channel's block means, if the others are to vouch for it
    max_mean_rows: int = 96  # in those means,
    means_per_term: int = 5  # as long as the record holds so many of them for each term of the relations

    # The relations
    relation_rows: int = 8  # in the blocks whose means they are fitted to
    max_selection_blocks: int = 6000  # on which the products are chosen
    products_per_channel: float = 1.25  # at most,
    blocks_per_product: int = 40  # and no more than the record has room for
    min_correlation: float = 0.05  # the squared multiple correlation of a product with what the relations still leave
    min_new_share: float = 1e-3  # of a product's variance; one that the others determine is not chosen for the rest
    ridge: float = 1e-6

    # Whitening
    max_starts: int = 6000  # rows from which a start of the estimator is played through
    ridges: tuple[float, ...] = (1e-4, 1e-2, 1.0, 1e3)  # that are tried for the prediction from earlier blocks
    folds: int = 4  # by which one is chosen
    min_variance: float = 1e-7  # of any feature, in standardised units
    rows_per_memory: float = 0.5  # evidence lasts for the record's rows, over this times the number of features

    # The effect of an error on the estimates
    probe_rows: int = 512  # of which the second half counts
    probe_error: float = 0.1  # standard deviations at the channel's mean


SETTINGS = InstrumentFitSettings()
