"""The constants of cross-validation, selection and stacking."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RouteSettings:
    """A value was either tuned, on the validation part of the real records, or chosen by judgement."""

    # Folds.
    fewest_lab_rows: int = 10  # a record with fewer is refused; chosen
    folds: int = 4  # more test on more of the record's variety, and each costs a fit; chosen
    folds_of_few_labs: int = 5  # so that each fold learns from more of the few values; chosen
    few_labs: int = 500  # lab rows below which that applies; chosen
    labs_for_rough_folds: int = 100  # lab rows; with fewer, a thorough fit is quick anyway; chosen
    long_record: int = 20_000  # rows above which one fold tells enough; chosen
    many_states: int = 8  # states above which one fold and one kernel must do, to save time; chosen
    blocks_of_one_fold: int = 12  # that one fold holds out every fourth of these; chosen
    warm_up_rows: int = 200  # that a window runs before held-out rows, where it is tuned or trained; chosen
    gap_length: int = 5  # lab intervals that a gap between episodes counts as, for the drift terms; chosen

    # Selection. Errors are root mean squares on held-out rows.
    tie: float = 0.02  # relative difference of errors that held-out rows cannot resolve; tuned
    clear_win: float = 0.9  # error ratio at which a slower or less general model is taken; tuned
    well_explained: float = 0.2  # the network is tried if `memory`'s error is below this share of the mean's; chosen
    dynamic: float = 0.45  # or below this share of that with the present row alone; chosen
    hopeless: float = 1.15  # error ratio, on every state, at which the network is given up; tuned
    trial_folds: int = 1  # after which that is judged; chosen
    fewest_rows_for_network: int = 400  # rows; chosen
    rows_per_hankel_row: int = 5  # that the network's Hankel matrix needs, to have full rank with room; chosen
    labelled_share_for_linear: float = 0.5  # of rows with a lab value, from which `linear` competes; tuned
    longest_quick_horizon: int = 12  # rows, when `linear` only competes; chosen

    # The lab has missed part of a state's range if its estimates leave that range
    beyond_lab_share: float = 0.05  # in a larger share of the rows; chosen
    beyond_by_chance: float = 5.0  # plus this over the number of lab values; chance gives 2 on average; chosen

    # Stacking.
    shrinkage: float = 0.5  # each predictor's own error, as a share of its held-out one; spreads the weights; tuned
    least_weight: float = 0.08  # a smaller one is dropped, since each predictor costs time at every step; chosen
    stacking_blocks: int = 5  # that count equally, so that one upset cannot decide; chosen
    least_block_size: int = 8  # lab values; chosen
    far_reaching_slack: float = 1.1  # error ratio to the best, up to which a far-reaching predictor takes part; tuned
    hedge: float = 1.2  # the bounded predictor's first share, for each unit of unexplained variance; tuned
    largest_hedge: float = 0.2  # the most that this share can be; tuned
    labs_for_half_hedge: int = 100  # lab values with which that share is halved; tuned

    # Going over the first rows again after a start
    rewind_rows: int = 16  # over which changes are regressed for it
    rewind_tolerance: float = 1e-8  # directions in which the readings change less, relative to the most, are left out
    warm_up_trials: int = 16  # starts on which it must win clearly


ROUTE = RouteSettings()
