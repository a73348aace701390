"""The settings of self-calibration that are the same for every model."""

from typing import NamedTuple


class InstrumentSettings(NamedTuple):
    """Compiled code takes these as constants. They were tuned on simulated trials other than the test trials.

    An error and its *size*, which is its standard deviation, are shares of the reading.
    """

    # Blocks. Stored models were fitted with these four, so they cannot change.
    first_block_rows: int = 2  # each later block is as long as all before it,
    block_rows: int = 32  # up to this
    stages: int = 10  # stage j whitens the blocks that end after up to 2^(j + 1) rows, and the last all later ones
    mean_rows: int = 256  # the span of the running mean of f, which predicts a block together with the one before

    # Which readings count
    max_absent_share: float = 0.25  # of a block's rows; a channel that misses more tells nothing of its error
    max_flagged_share: float = 0.25  # of the sensors; a row with more that are absent or out of range is not used

    # The filter
    max_mean_square: float = 1.5  # of the part of r that no error explains; a block with more counts for less
    drift_rows: float = 13_000.0  # in which an error wanders by its own size
    linearisation_share: float = 0.3  # of the square of a change in b̂, by which the evidence from before it is blurred
    refresh_blocks: int = 4  # the wandering and the estimates' variance change slowly, and are due once in so many
    negligible_blur: float = 1e-3  # a variance below this share of a channel's own changes nothing, and costs no time
    variance_factor: float = 1.6  # on G·P·Gᵀ, since G and J hold only on average
    settling_rows: float = 96.0  # the time constant of the variance that an earlier error has left in the estimates

    # Steps. A threshold is on twice the log likelihood ratio.
    step_threshold: float = 20.0  # for a step of up to
    usual_step: float = 4.5  # so many times the instrument's size
    fault_threshold: float = 60.0  # for a larger one
    max_steps: int = 4  # that are found one by one, in a block
    many_ratio: float = 8.0  # steps in all channels are believed if they explain so many times what they leave,
    min_rest: float = 25.0  # or times this if that is more

    # The prior. The instruments of one kind, sensors or inputs, share a size, which is one of these but the last.
    sizes: tuple[float, ...] = (0.0, 0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.3)
    sensor_sizes: tuple[int, ...] = (0, 1, 2, 3, 4, 5)  # indices into them
    input_sizes: tuple[int, ...] = (0, 4, 5, 6)
    exact_input_share: float = 0.4  # of the inputs are exact even so, as a setting is
    tail_share: float = 0.02  # of the instruments are two sizes worse than their kind,
    fault_share: float = 1e-4  # and this share has each of the sizes from the following on
    smallest_fault: int = 4
    min_largest_size: float = 1.0  # standard deviations of the signal; the last size is no smaller than this
    exact_odds: float = 30.0  # that the sensors are exact, against any other size; the same for the inputs if so
    large_kind: int = 10  # instruments with redundancy; for every two fewer, those odds outweigh one more fault
    first_size: float = 0.01  # from which the search for S starts
    max_iterations: int = 3  # of that search, for one block
    prior_tolerance: float = 0.25  # it ends when no channel's posterior variance would change by this share

    # What counts as a fault
    fault_sizes: float = 6.0  # an error of so many times the size of its kind,
    fault_score: float = 6.0  # if it is also so many of its own standard deviations,
    min_fault: float = 0.01  # and no smaller than this
    rival_score: float = 4.0  # standard deviations; a channel whose error would leave fewer of a fault is named too
    mended_below: float = 0.5  # of the fault for which a sensor was left out; with a smaller offset it is used again
    min_level: float = 0.1  # of the usual reading; the least that such an offset is measured against

    # Lab results
    kept_blocks: int = 256  # for which the correction is remembered; an older result is not used here
    lab_rows: float = 1344.0  # the time constant with which results fade
    lab_outlier_size: float = 0.1  # a result is not used if errors of this size do not explain it
    lab_outlier_score: float = 5.0  # within so many standard deviations
    unexplained_effect: float = 0.1  # the share of the errors' effect on the estimates that G misses

    # The list for users assumes errors of at least these sizes, so that it never calls an unchecked instrument exact.
    usual_sensor_size: float = 0.03
    usual_input_size: float = 0.1
    degrees_of_freedom: float = 3.0  # ν of that prior
    off_score: float = 3.0  # standard deviations, from which an error is beyond doubt
    unknown_share: float = 0.7  # of the usual size; an instrument with a larger standard deviation is unchecked


INSTRUMENTS = InstrumentSettings()
