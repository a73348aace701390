"""The tuning of slow sensors, completion and the search for skew."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CleaningSettings:
    """Every value was chosen, unless it says that it was tuned."""

    # Slow sensors
    min_cycles: int = 10  # intervals between readings; with fewer, a sensor is not taken to be slow
    regular_share: float = 0.7  # of those intervals, which must have the median length
    blank_share: float = 0.7  # of the rows between readings; if more are blank, the sensor is slow
    locked_share: float = 0.8  # of the lab values; if so many fall on one row of its cycle, a held sensor is slow

    # Completion
    short_gap_rows: int = 3  # a gap up to this length is filled with the help of the sensor's neighbouring readings
    periodic_gap_share: float = 0.3  # of the rows; if more are missing, the gaps may be those of a slow sensor
    periodic_gap_count: int = 8  # they are taken to be so if there are also more gaps than this
    periodic_gap_factor: int = 2  # such a sensor's gaps count as short up to this multiple of their median length
    ridge_per_row: float = 1e-4  # the imputation's penalty, in standardised units, besides a fixed penalty of 1

    # Positive, skewed states
    least_skewness: float = 0.5  # of the lab values,
    skewness_errors: float = 2.0  # which must also exceed so many of its standard errors
    low_quantile: float = 0.02  # the lab value at this quantile
    near_zero: float = 0.5  # is at most this share of their mean
    floor_share: float = 0.5  # of the smallest positive lab value, which is the lowest estimate
    skew_shift: float = 0.5  # c, as a share of the mean; tuned on the validation part of the real records


SETTINGS = CleaningSettings()
