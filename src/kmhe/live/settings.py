"""The limits and thresholds of live estimation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LiveSettings:
    """All of these were chosen; none was derived or tuned.

    Attributes:
        block_cells: Cells of input and output that are estimated at a time. More is quicker and takes more memory.
        many_rows: Rows from which a call gives back the memory that reading and planning have freed.
        gap_periods: Periods of the table between two rows, beyond which a note says that it has gaps.
        period_tolerance: Relative difference between the table's period and the model's, beyond which a note says so.
        min_period_rows: Rows that a table needs for that note.

        lock_seconds: Seconds that a call waits for another one to release the state file.
        opening_rows: Rows at the top of a table by which it is recognised again. State files hold their digest, so
            another value would not recognise the tables of earlier calls.
        max_replay_rows: Earlier rows, at most, from which a new model works out its lab correction.
        replay_block_rows: Rows of that replay that are in memory at a time.

        max_results: Processed lab results that a state file keeps, and as many pending ones.
        max_runs: Runs that a late lab result can still be traced to.
        max_logged_steps: Steps in a state file's log, beyond which it counts as damaged and is not unpacked.
        date_tolerance: Periods by which a lab result may act before it is known, to allow for rounding in dates.
        number_tolerance: The same for numeric times, which may be written as, say, days with six decimals.

        alarm_min_results: Lab results of a state that the alarm needs.
        alarm_window_results: The most recent results over which the median error is taken.
        alarm_window_steps: Steps that the results must span, and that the median covers at least. Results in adjacent
            rows share their error, so twenty of those say little.
        alarm_raise_ratio: Median absolute error, in validation RMSEs, above which the alarm is raised. A sound model
            with normal errors has 0.67.
        alarm_clear_ratio: The ratio at which it ends. It is lower, so that the alarm does not flicker.
    """

    block_cells: int = 200_000
    many_rows: int = 100_000
    gap_periods: float = 1.5
    period_tolerance: float = 0.05
    min_period_rows: int = 4

    lock_seconds: float = 60.0
    opening_rows: int = 8
    max_replay_rows: int = 100_000
    replay_block_rows: int = 4096

    max_results: int = 50_000
    max_runs: int = 10_000
    max_logged_steps: int = 50_000_000
    date_tolerance: float = 1e-6
    number_tolerance: float = 1e-3

    alarm_min_results: int = 12
    alarm_window_results: int = 20
    alarm_window_steps: int = 100
    alarm_raise_ratio: float = 2.0
    alarm_clear_ratio: float = 1.5


LIVE = LiveSettings()
