"""The thresholds of the rules that make a record, in one class for each group of modules.

A value is chosen, not derived or fitted, unless its comment says otherwise. Shares lie between 0 and 1.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TimingSettings:
    """The order of rows, the sampling period, and which rows are samples."""

    # timeline.py and daylight_saving.py
    newest_first_share: float = 0.9  # of the steps; if more go backward, the table is read from its end
    max_clock_change_period: float = 1.01  # hours; at a longer period, daylight saving is ignored
    jitter: float = 0.25  # periods by which a step may be off and still count as one period

    # periods.py
    echo_step: float = 0.05  # of the upper quartile of the steps; a shorter step is a row logged twice
    near_steps: tuple[float, float] = (0.5, 1.55)  # multiples of the usual step; only steps between are averaged
    exact_tolerance: float = 1e-4  # relative; steps this close to the median are free of jitter
    exact_share: float = 0.9  # if more steps are free of jitter, the others are ignored
    rounding_tolerance: float = 0.005  # relative; a period this close to whole hours, minutes or seconds is rounded
    regular_share: float = 0.8  # of the steps; if so many are one period long, the times are regular
    shortest_band: float = 1.1  # multiples of the shortest step, up to which steps are candidates for a finer grid
    max_shortest_steps: int = 200  # of those that are averaged
    max_grid_refinement: float = 4  # times by which a grid that the steps fit may be finer than the usual step
    grid_tolerance: float = 0.15  # periods by which a step may miss a whole number of periods
    on_grid_share: float = 0.95  # of the steps that must fit a finer grid
    shortest_step: float = 0.57  # periods that the shortest irregular step gets; derived: just over `min_separation`
    max_irregular_refinement: float = 3  # times by which that period may be shorter than the usual step
    max_period_mismatch: float = 0.1  # relative; tables whose periods differ more are refused
    min_rows_for_mismatch: int = 4  # a shorter table's period is not compared

    # sampling.py and placing.py
    min_separation: float = 0.55  # periods after the last reading, beyond which a row is always a new sample
    blank_row_tolerance: float = 0.05  # periods from the grid, within which a row with no reading is a sample
    drift_smoothing: float = 0.15  # weight of the newest step in the running error of the period
    max_drift: float = 0.09  # relative error of the period, beyond which rows are flagged as off-period
    noted_off_period_share: float = 0.02  # of the rows; if more are off-period, a note says so
    max_split_share: float = 0.8  # of the samples; if more follow a long gap, the period is refused as too short
    min_samples_for_refusal: int = 6  # a shorter table is not refused for that


@dataclass(frozen=True)
class RunSettings:
    """Clocks that restart, and rows that share a time (runs.py)."""

    newest_first_ratio: float = 2  # backward steps for each forward one, beyond which rows are newest first
    shuffled_share: float = 0.25  # of the steps; if more go backward, the rows are unsorted rather than restarting
    min_overlap: int = 3  # rows that must go over earlier times again to show a restart
    start_tolerance: float = 0.1  # of a run's span; the next run starts this close to where it started
    max_conflicts: int = 4  # rows with another row's time and other readings, which are always tolerated
    max_conflict_share: float = 0.6  # of the rows; with more such rows the table is refused
    max_explained_conflict_share: float = 0.3  # the same where a column tells the rows apart


@dataclass(frozen=True)
class ResamplingSettings:
    """Signals with times of their own (gathering.py and the modules that it calls), and signals stored on change."""

    # Whether a wide table is scattered
    scan_gap: float = 0.25  # periods within which the readings of one scan follow each other
    min_scattered_rows: int = 20  # needed to judge by the next share
    single_reading_share: float = 0.8  # of the rows hold one reading, and fewer hold the most frequent signal
    split_scan_share: float = 0.05  # of the rows complete the row before them

    # The common period
    max_speed_ratio: float = 5  # a signal that is faster than the median one by more does not set the period
    shared_times_ratio: float = 1.1  # all distinct times over the sparsest signal's, up to which times are shared
    tick_tolerance: float = 0.01  # ticks by which a step may miss a multiple of the shortest step

    # Scans
    max_scan_length: float = 0.5  # periods from a scan's first reading to its last
    short_scan_share: float = 0.9  # of the scans must be that short for rows to follow the scans
    regular_scan_share: float = 0.8  # of the scans must be on the period's grid, or else hold every signal
    sampled_share: float = 0.9  # if so many scans hold every signal, no signal is taken for stored on change

    # Holding a value until the next
    remembered_intervals: int = 24  # of a signal, which tell whether it is stored on change
    min_intervals: int = 6  # needed to tell that
    min_expected_intervals: int = 3  # the same if the signal was stored on change in training
    uneven_share: float = 0.45  # of the intervals differ from the one before, if it is stored on change
    slow_input_interval: float = 1.5  # periods; an input whose median interval is longer is held
    hold_factor: float = 3  # a value holds for this many times the longest remembered interval
    min_hold: float = 2  # periods
    max_unexpected_hold: float = 8  # periods; after more, the estimator would call the sensor stuck
    max_silence: float = 1000  # periods without any reading, over which held signals still make rows
    noted_held_share: float = 0.05  # of the rows; a signal that is held in more counts as stored on change

    # Readings that share a time
    max_conflicts: int = 4  # differing readings that are always tolerated
    max_conflict_share: float = 0.2  # of a signal's readings; with more, the table is refused

    # A column of a wide table that is stored on change (sampling.py)
    min_readings: int = 30  # needed to tell
    irregular_share: float = 0.25  # of the intervals differ from the one before
    small_change: float = 0.4  # of the median change; a deadband would have suppressed a smaller one
    max_small_change_share: float = 0.03  # of the changes; where readings are merely lost it is about 0.2


@dataclass(frozen=True)
class LabSettings:
    """Several lab values at one time (labs.py, replicates.py). A range is their largest less their smallest."""

    # Replicates or sample points
    wide_range: float = 1.5  # standard deviations of the samples' means, beyond which a range is wide
    few_samples: int = 5  # with fewer, a spread of the samples or of their ranges is not relied on
    few_samples_margin: float = 0.1  # of the value, which a wide range must then exceed in addition
    min_wide_samples: int = 3  # with wide ranges, to take them for different sample points
    min_bias_samples: int = 8  # needed to tell that one replicate is always the higher
    bias_variance_share: float = 0.7  # of the variance within samples that this must explain
    min_bias_range: float = 0.3  # standard deviations of the samples' means that the median range must exceed
    outlier_range: float = 5  # median ranges, beyond which a sample with a wide range is left out

    # The same sample in two tables
    max_table_difference: float = 2  # median changes between results, beyond which the tables disagree
    max_disagreements: int = 4  # values; with more, the tables are refused


@dataclass(frozen=True)
class GroupSettings:
    """Columns that split a state's results into groups that disagree (lab_groups.py, row_kinds.py).

    An offset is measured in the residuals' scatter σ, and in the spread s of the largest group's values.
    """

    min_reference: int = 8  # results that the largest group needs
    clip: float = 4  # robust standard deviations at which values are clipped for the regression
    log_floor: float = 0.05  # of the median value, which is added before a logarithm is taken
    max_pair_distance: float = 3  # usual intervals of the largest group; results further apart are no neighbours
    tail_dof: float = 3  # of the Student t that stands for the tail of the residuals' changes
    significance: float = 0.01  # chance of naming a column whose groups agree
    sure_significance: float = 1e-4  # the same for being sure
    small_offset: tuple[float, float] = (1, 0.15)  # in σ and in s; a smaller one is never named
    large_offset: tuple[float, float] = (2, 0.3)  # needed to be sure, and to name a label that follows the plant

    # Whether a label follows the plant
    max_turn: float = 3  # results that one of two groups has in a row, on average, if they take turns
    place_turn_share: float = 0.2  # of the results have another label than the one before, if places take turns
    max_stretches: int = 3  # labels; more that each last for one stretch are a calendar, such as months or batches
    foreseen_share: float = 0.25  # of a label's variance; if readings and calendar explain more, it follows the plant
    daily_harmonics: int = 3  # of the time of day, in the calendar
    regular_turns: float = 0.1  # relative scatter of the time between turns, below which they follow a schedule
    same_moment: tuple[float, float] = (3600, 0.2)  # seconds, and usual intervals, within which no schedule matters
    max_scheduled_labels: int = 8  # with more, a column such as the hour may set even the same moment apart

    # Whether a label only classifies the value, as 'High' does
    ordered_share: float = 0.98  # of the pairs of results from the two groups are in the same order
    clear_gap: float = 2  # σ between the residuals of the groups, beyond which they are apart anyway
    edge_values: int = 5  # at the edge of a group, whose spread a gap between the groups must exceed twice
    abrupt_reach: float = 1.2  # interquartile ranges from a median to a threshold; derived: 0.8 for half a normal

    max_left_out_share: float = 0.15  # of the results; groups that disagree and have no more are left out
    min_usual_results: int = 8  # needed to take a column that never changes for a trait of the results


@dataclass(frozen=True)
class HeldValueSettings:
    """Lab columns that are filled between samples (held_values.py). A digit is the last one that is written."""

    min_samples: int = 5  # real values needed to recognise a pattern
    min_rows: int = 15  # needed to look for one
    min_declared_rows: int = 3  # the same if the user names the pattern
    max_change_share: float = 0.55  # of the rows; a column that changes less often is held or coarse

    # Later tables (filled_values.py)
    adjacent: float = 1.5  # steps of a filled column within which two values are adjacent
    chance_repeats: int = 2  # more equal values in a row are allowed right after values that changed in every row
    held_distance: float = 0.6  # of the usual time between results, within which a repeat is taken for held

    # Held or coarse
    max_flicker_share: float = 0.15  # of the levels last one row, at most, in a held column
    one_digit_jump: float = 1.5  # times the least distance between levels, below which a jump is by one digit
    usual_length_share: float = 0.4  # of the levels last the usual number of rows, on a schedule
    multiple_length_share: float = 0.95  # and so many last a multiple of it
    max_scheduled_one_digit_share: float = 0.8  # of the jumps; on a schedule, fewer mean that values are held
    reversal_share: float = 0.2  # of the jumps; on a schedule, more that reverse the last mean the same
    max_one_digit_share: float = 0.5  # of the jumps; with no schedule, a held column has fewer
    distinct_share: float = 0.3  # of the levels; with no schedule, more are distinct in a held column
    many_distinct: int = 10  # levels; more than this many distinct ones are always enough

    # Interpolated
    single_precision: float = 2e-7  # of a value, which is its last digit if a historian has not rounded it
    rounding_bend: float = 2.01  # digits; derived: rounding moves a second difference by up to 2
    max_bent_share: float = 0.51  # of the rows; derived: with a knot in every other row, half are bent
    max_flat_share: float = 0.5  # of the slopes may be zero
    sharp_share: float = 0.9  # of the bends must be at most two rows wide
    min_knot_bend: float = 5  # digits that the median knot must bend by
    max_spacing: int = 400  # rows between knots on a schedule
    searched_rows: int = 5000  # in which a schedule is looked for
    misfit_quantile: float = 0.98  # of the errors of lines through the knots, which is their misfit
    rounding_misfit: float = 1.01  # digits; derived: rounding of the knots and of a value adds up to 1
    min_shifted_misfit: float = 4  # digits that lines through the rows between the knots must miss by
    integral_correlation: float = 0.9  # of the slope with a reading, beyond which the straight pieces are real


@dataclass(frozen=True)
class CensoringSettings:
    """Lab values past a limit (censoring.py)."""

    min_measured: int = 3  # values that are not past a limit; with fewer the state is refused
    feature_limit: float = 6  # standard deviations at which readings are clipped
    smoothing_weights: tuple[float, ...] = (1.0, 0.4, 0.1)  # of the newest row, in running means of the readings
    log_ridges: tuple[int, int, int] = (-5, 1, 13)  # first and last log₁₀ of the ridge for each value, and how many
    gcv_inflation: float = 1.4  # factor on the degrees of freedom, against undersmoothing; from Kim and Gu (2004)
    ridge_iterations: tuple[int, ...] = (0, 10, 40, 160)  # at which the ridge is chosen anew, as the values settle
    min_iterations: int = 40
    max_iterations: int = 2000
    tolerance: float = 1e-5  # of the values' standard deviation; the iteration ends at a smaller change

    # Whether "ND" means "not determined"
    min_measured_for_test: int = 20  # values needed to tell
    min_below_for_test: int = 5  # and values of "ND"
    max_unexplained_share: float = 0.4  # of the measured values' variance, for the regression to be trusted
    low_prediction: float = -0.5  # standard deviations from the mean; true non-detects are predicted lower


@dataclass(frozen=True)
class ShutdownSettings:
    """Stretches in which the plant stands still (shutdowns.py)."""

    rows_per_shutdown: float = 150  # more frequent stops are a cycle, and part of running
    always_rare: int = 3  # stops; this many are never a cycle

    # Readings near zero
    size_quantile: float = 0.75  # of a signal's magnitudes, which is its usual size
    near_zero: float = 0.05  # of the usual size
    low: float = 0.2  # of the usual size
    max_low_share: float = 0.03  # of the other readings; a signal that is low more often passes zero when running
    max_other_sign_share: float = 0.01  # likewise for readings with the rarer sign
    min_mean_over_std: float = 2.5  # when estimating, a signal whose training mean is nearer to zero passes it
    max_interruption: int = 2  # rows for which noise may lift a reading during a shutdown
    min_off_rows: int = 6  # in a shutdown, unless the readings are exactly zero

    # Frozen readings
    min_frozen_rows: int = 12  # in a shutdown
    frozen_factor: int = 3  # times the length of the still stretches in normal running, which a shutdown reaches
    min_moving_rows: int = 30  # needed to know how sensors usually move
    context_rows: int = 8  # before a still stretch, which show whether a sensor was noisy
    min_context_rows: int = 4  # with fewer, the rows after it are used
    moving_share: float = 0.6  # of those rows must change, in a noisy sensor
    min_context_change: float = 0.2  # of its median change, which it must reach there
    large_change_quantile: float = 0.9  # of a sensor's changes, which is a large one
    jump_factor: float = 5  # large changes, beyond which the sensor jumped into the stretch


TIMING = TimingSettings()
RUNS = RunSettings()
RESAMPLING = ResamplingSettings()
LABS = LabSettings()
GROUPS = GroupSettings()
HELD_VALUES = HeldValueSettings()
CENSORING = CensoringSettings()
SHUTDOWNS = ShutdownSettings()
