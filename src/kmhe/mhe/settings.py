"""The limits and tolerances of the estimator's mathematics. The problem's weights are in `tuning.py`."""

from typing import NamedTuple


class MheSettings(NamedTuple):
    """A named tuple, since compiled code reads it too. All values were chosen, not tuned.

    Attributes:
        max_horizon: Steps. A longer horizon is refused.
        max_hankel_rows: A horizon that makes H higher than this is refused. H·Hᵀ then takes 512 MB.
        hankel_block_columns: The columns of H that are in memory at once.
        max_cached_window_bytes: The memory for condensed windows that are shorter than the horizon. Those that do not
            fit are condensed again at each start.
        bound_tolerance: Standardised units. A smaller violation of a bound is taken for rounding.
        iterations_per_output: The active set method gives up after this many iterations for each output.
        min_relative_pivot: A share of the diagonal entry. A smaller Cholesky pivot is rounding, and is raised to this.
        paper_input_slack: The variance of π^u under `PaperWeights`, relative to the record's. The paper has no such
            slack, so it is small.
        max_lags: Rows. A stored filter bank with more lags is taken for damaged.
    """

    max_horizon: int = 200
    max_hankel_rows: int = 8000
    hankel_block_columns: int = 4096
    max_cached_window_bytes: int = 256 * 2**20
    bound_tolerance: float = 1e-10
    iterations_per_output: int = 10
    min_relative_pivot: float = 1e-15
    paper_input_slack: float = 1e-6
    max_lags: int = 1001


SETTINGS = MheSettings()
