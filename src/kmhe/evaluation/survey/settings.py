"""The thresholds of `kmhe inspect TABLE`. They decide what it prints, and have no effect on a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SurveySettings:
    """All were chosen, not derived or tuned."""

    min_numeric_share: float = 0.3
    """A column of a wide table is a signal if more than this share of its cells are numbers."""

    gap_periods: float = 1.5
    """A step in time of more periods than this is a gap."""

    max_shutdowns: int = 5
    """The number of shutdowns that are listed."""

    max_labels: int = 4
    """The number of distinct texts that are quoted from a column that is not a signal."""

    max_other_columns: int = 20
    """The number of other columns that a column is compared with, to tell whether it holds its values. Bounds time."""

    max_lab_share: float = 0.5
    """A column with a value in less than this share of the fullest one's rows is screened as a lab's."""


SETTINGS = SurveySettings()
