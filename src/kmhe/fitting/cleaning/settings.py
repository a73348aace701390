"""The tuning of slow sensors and completion."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CleaningSettings:
    """Every value was chosen; none is derived."""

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


SETTINGS = CleaningSettings()
