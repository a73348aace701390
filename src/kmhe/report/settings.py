"""The thresholds and size limits of pages and plots. Those that act in the browser are at the top of page.js."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReportSettings:
    """All were chosen, not derived or tuned. The manual quotes several, and the page's text `good_error_ratio`."""

    # Verdicts and remarks

    min_lab_values: int = 10
    """With fewer lab values, a state is not graded as good or useful, and its errors get no remarks."""

    good_error_ratio: float = 0.5
    """A state is estimated well if its RMSE is at most this share of the RMSE of always answering the mean."""

    notable_bias_ratio: float = 0.5
    """A mean error above this share of the RMSE gets a remark."""

    low_coverage: float = 0.85
    """A 95% band that holds a smaller share of the lab values gets a remark."""

    dominant_error_share: float = 0.75
    """A lab value is named if it makes more than this share of the squared errors. Without it, the RMSE halves."""

    # What each sensor is worth

    replay_microseconds: float = 5e6
    """The estimated time that all replays may take together. A longer record is replayed only in windows."""

    replayed_trials: int = 3
    """Of simulated trials, which have the truth in every row, only the first so many are replayed."""

    min_replay_rows: int = 1200
    """This many rows are replayed for each sensor, even if that takes longer."""

    min_replay_windows: int = 10
    """Windows are made short enough for about this many to fit, so that they spread over the record."""

    lead_in_rows: tuple[int, int] = (100, 1000)
    """The fewest and the most rows in which the estimator settles before a window. A window is as long again."""

    # The size of a page

    max_points: int = 500_000
    """The rows that a page carries, summed over its states. A longer record is thinned."""

    max_flag_spells: int = 10_000
    """The runs of rows that a page carries for one flag. Beyond that, the nearest are joined."""

    max_flag_lanes: int = 16
    """The flags that get a lane of their own. Rarer ones share a lane for each status word."""

    max_scatter_points: int = 1500
    """The dots in a plot of estimate against lab value."""

    worst_scatter_points: int = 50
    """Of those, the number that go to the largest errors."""

    value_resolution: float = 0.01
    """Plotted values are rounded to this share of the state's RMSE or standard deviation, whichever is smaller."""

    time_resolution: float = 0.001
    """Plotted times are rounded to this share of the step between rows."""

    max_open_states: int = 4
    """With more states, only the first one's section is open at the start."""

    max_open_losses: int = 10
    """The sensors whose worth is listed without a click."""

    max_open_columns: int = 20
    """With more columns, their table opens with a click."""

    # Pictures

    max_trajectory_states: int = 6
    """The states in a picture of truth against estimates."""

    max_trajectory_points: int = 170
    """The evenly spaced rows of each state in DVC's plot data, which git tracks. As many lab values are added."""


SETTINGS = ReportSettings()
