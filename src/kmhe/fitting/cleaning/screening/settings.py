"""The thresholds of screening."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScreeningSettings:
    """All were chosen, on made-up faults and on the training rows of the real records. None is derived.

    A *width* is that of a column's usual range. A *usual step* is the robust size of its changes.
    """

    # All checks
    max_columns: int = 1000  # a record with more inputs, sensors and states together is refused
    min_values: int = 10  # a column with fewer is not judged
    min_levels: int = 8  # distinct values; a column with fewer is a switch or a setting, and has no usual range
    max_examples: int = 3  # times that a note lists
    max_share_just_below: float = 0.2  # of a group's size, with over half its least value; with more it is a tail

    # Regressions
    max_sample_rows: int = 3000  # that a relation is judged on; bounds time
    max_regressors: int = 8  # columns that explain another
    rows_per_regressor: int = 6  # with fewer rows, fewer regressors are taken
    trimmed_to: float = 0.85  # of the rows, which a robust fit rests on
    trimming_steps: int = 4  # refits of it

    # Witnesses. Lower limits take more events for real.
    max_witness_events: int = 200  # bounds time
    rows_per_event: int = 24  # a longer event counts as several
    witness_effect: float = 1.5  # standard deviations by which a witness must move; a daily wave reaches 1.41
    standstill_effect: float = 0.3  # the same for long events, such as a pump's stops, which are more likely real
    long_event_rows: int = 6  # on average
    witness_chance: float = 2.5  # standard errors that are added to both
    doubtful_chance: float = 1.0  # with only so many added, a witness raises a doubt, and the values stay

    # Error codes and absurd values
    max_codes: int = 4  # distinct values at each end of a column that may be codes
    min_code_count: int = 2  # rows that must have the value
    min_code_gap: float = 0.05  # widths to the nearest other value, for a code such as −200 or 9999
    clear_code_gap: float = 0.5  # the same for a value that does not look like a code
    range_quantile: float = 0.005  # of the values, which lie beyond each end of the usual range
    largest_value: float = 1e30  # beyond this, a value is absurd even in a column that has no range

    # Angles, counters and clipping
    min_turn_share: float = 0.9  # of a full turn, which an angle's values must span
    turn_overshoot: float = 0.002  # of a full turn, by which rounding may pass its ends
    min_wraps: int = 3  # with fewer, it is not called an angle
    min_rises: int = 30  # with fewer, it is not called a counter
    rises_per_reset: int = 4  # at least, on average
    min_reset_share: float = 0.9  # of a counter's falls, which must lose over half of its height
    pile_factor: float = 4.0  # a limit has so many times the rows of any value near it
    min_clipped_share: float = 0.02  # of the rows, which must lie at the limit

    # Frozen sensors
    min_frozen_rows: int = 24  # readings of one value
    frozen_factor: float = 10.0  # times the length that nine in ten of the sensor's repeats keep to
    min_rests: int = 3  # a value at which so many long stretches lie is one at which the plant rests
    min_off_share: float = 0.9  # of its rows; if another reading is zero in more, the plant rests
    context_values: int = 10  # changes before the stretch, which show how lively the sensor was
    min_lively_step: float = 0.15  # usual steps; with smaller changes it was settling

    # Spikes and dips
    min_leap: float = 7.0  # usual steps
    leap_slack: float = 0.7  # of the least leap that stands apart, since the way out and the way back differ
    max_leap_intervals: int = 3  # between readings; a change across a longer gap is no leap
    max_excursion_rows: int = 1000  # readings within which the sensor must be back
    short_excursion_rows: int = 8  # a longer one must also leave the usual range, by `clear_code_gap`
    max_excursion_share: float = 0.2  # of the readings; more are a way of working
    min_routine_events: int = 5  # so many excursions of two sensors together may be one cleaning routine

    # Lasting jumps
    max_jumps: int = 6  # a column with more of about one size moves in steps by nature
    min_lasting_values: int = 12  # on each side of a jump
    min_decade_step: float = 0.7  # decades, from which a change may be one of unit or of a decimal point
    level_tolerance: float = 1.5  # robust standard deviations by which the level may miss a unit's factor
    shape_tolerance: float = 0.4  # decades by which the spread and the usual step may miss it
    unit_window: int = 500  # values on each side that give the level
    max_jump_candidates: int = 30  # of the largest steps, which are looked at
    min_jump: float = 3.0  # usual steps
    jump_window: int = 5  # values on each side, over which a step must hold
    level_window: int = 200  # values on each side, whose medians give the change of level
    min_relation_rows: int = 20  # with fewer lab rows, no conversion is sought
    max_absent_share: float = 0.1  # of the rows; a reading with more in long gaps is no witness
    witness_lags: tuple[int, ...] = (1, 2, 4, 8)  # rows back, at which the other readings are witnesses too
    min_labs_on_side: int = 5  # with fewer, no conversion is found
    min_witness_correlation: float = 0.75  # with the sensor, on each side of the jump
    min_gain_evidence: float = 4.0  # standard errors; with less, the jump is a pure offset
    max_remaining_step: float = 0.5  # of the step, which the conversion may leave
    max_error_after_conversion: float = 0.7  # of the witnesses' error before it, over the whole record
    jump_chance: float = 6.0  # as `witness_chance`, for a level that may as well have drifted
    min_hidden_jump: float = 0.7  # standard deviations of the column, for a jump that is no leap
    wander_blocks: int = 6  # of one side of a jump, whose offsets show how far the relation moves by itself
    min_jump_over_wander: float = 2.5  # for a jump that is no leap; seasons in the air record reach 1.8
    max_harm_to_lab_fit: float = 1.1  # a conversion that raises a state's error by this factor undoes a real step
    max_error_with_offset: float = 0.5  # of the states' error; if an offset from the step on gives less, it is named

    # Lab errors
    min_lab_miss: float = 8.0  # robust standard deviations of the regression's error
    min_lab_scatter: float = 0.01  # of the results' spread; a smaller error counts as this
    max_ordinary_miss: float = 3.5  # robust standard deviations; a slip is within this once its point is moved
    slip_reach: float = 1.5  # the factor by which it may then lie beyond all other results
    max_lab_errors_running: int = 2  # more odd results in a row are an event
    max_lab_error_share: float = 0.12  # of the results; more are a kind of result

    # The lab's clock
    min_clock_labs: int = 15  # results; with fewer, no shift is sought
    max_clock_labs: int = 400  # bounds time
    max_clock_states: int = 4  # bounds time
    max_shift: float = 24 * 3600.0  # seconds
    shift_step: float = 900.0  # seconds between the shifts that are tried, if rows are closer
    max_shift_rows: int = 24  # where times are plain numbers, or rows are over an hour apart
    min_share_inside: float = 0.6  # of the results, which a shift must leave within their episode
    clock_error_worth_search: float = 0.9  # of the unshifted error; a shift must reach it before lags are tried
    lag_shares: tuple[float, ...] = (0.06, 0.12, 0.25, 0.5, 1.0, 2.0, 4.0)  # time constants, over the best shift
    smoothing_share: float = 0.25  # up to this, a lag only smooths the sensors' noise
    min_lag_gain: float = 0.9  # a longer one is the plant's if it cuts the error to this share
    max_clock_error: float = 0.75  # of the unshifted error, which the shift must reach
    max_unexplained: float = 0.6  # of the results' standard deviation, which the shifted fit may leave
    max_unexplained_by_one: float = 0.2  # the same, if only one sensor speaks for the shift
    min_clock_evidence: float = 14.0  # log-likelihood ratio; guards against chance among few results
    min_vote: float = 4.0  # the same, from which a sensor, or the inputs together, speak for or against a shift

    # Copies
    duplicate_correlation: float = 1 - 1e-10  # columns that correlate more strongly are duplicates
    max_seam_share: float = 0.05  # of two tags' span, by which they may overlap or lie apart
    max_seam_values: int = 3  # or so many of the old tag's intervals
    max_renamed_distance: float = 1.0  # widths between their quantiles
    max_copied_states: int = 64  # bounds time
    max_copy_pairs: int = 200  # of readings and results; bounds time
    max_results_back: int = 12  # by which a copy may be late
    min_copy_correlation: float = 0.8  # from which a pair is looked at closely
    min_copy_levels: int = 4  # distinct values that both must have
    copy_rounding: float = 0.6  # of the copy's resolution, by which it may miss
    min_copied_share: float = 0.85  # of the pairs, which must match so

    # Outages
    min_outage_rows: int = 24  # shorter ones are filled in
    max_results_lost: float = 0.4  # of a state's results, which may be left out with such rows
    min_error_without_it: float = 1.5  # the factor on a state's error, from which a reading cannot be filled in

    # Feedback
    min_feedback_rows: int = 50  # with fewer, none is sought
    max_controlled_sensors: int = 3  # the likeliest, which are tried for each input
    min_feedback_share: float = 0.75  # of the variance that the input's own past leaves open
    min_input_innovation: float = 2e-3  # of its standard deviation; an input with less is a ramp or a wave
    max_held_share: float = 0.5  # of the rows; an input that is held in more while the sensor moves does not follow it


SETTINGS = ScreeningSettings()
