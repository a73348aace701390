"""The lab results that a stream has been given: those still pending, and those that it must not use twice."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from kmhe.live.settings import LIVE

# In the column "step", for a result that is not in use.
PENDING = 0
REJECTED = -1

# What the lab's table says of a result, and its type. Times are on the table's clock.
GIVEN: dict[str, type] = {
    "sampled": float,
    "state": int,  # its position among the model's states
    "reported": float,  # NaN unless a column gives it
    "value": float,
    "side": float,  # −1 for a limit such as <0.1, +1 for one such as >50, otherwise 0
    "span": int,  # the steps that it is the mean of
    "known": float,  # the time from which it may act
    "batch": object,  # "" for none
}
# What became of it, and the value until then.
_OUTCOME = {
    "step": PENDING,  # that of its sample
    "distance": np.nan,  # in time, between the sample and that step
    "acted": np.nan,  # the stream time of the first row that it corrected
    "uncorrected": np.nan,  # the estimate at its step without the lab's correction
    "estimate": np.nan,  # the estimate that was given out there
    "std": np.nan,  # and its standard deviation
}
IDENTITY = ["batch", "sampled", "state", "reported"]  # a second result with the same corrects the first

# Stored key -> column, in the stored order. The batches are stored apart, since they are text.
_STORED_COLUMNS = {
    "sampled": "sampled",
    "state": "state",
    "reported": "reported",
    "value": "value",
    "side": "side",
    "span": "span",
    "known": "known",
    "step": "step",
    "distance": "distance",
    "acted": "acted",
    "plain": "uncorrected",
    "shown": "estimate",
    "std": "std",
}


class ResultLog:
    """`table` has one row for each result, with the columns of `GIVEN` and `_OUTCOME`."""

    def __init__(self) -> None:
        columns: dict[str, np.ndarray] = {name: np.empty(0, kind) for name, kind in GIVEN.items()}
        self.table = pd.DataFrame(columns).assign(**_OUTCOME)
        self._forgotten_count = 0  # of the results that `trim` has dropped
        self._forgotten_until = -np.inf  # the sampling time of the newest of them

    def add(self, results: pd.DataFrame) -> tuple[np.ndarray, int]:
        """Add results as pending. Those that the log has already are ignored, and a corrected one replaces the old.

        Returns:
            For each row of `table`, whether it is new. And how many results are too old to be checked against the log,
            beyond the number that it is known to have dropped.
        """
        existing = self.table.astype({"batch": object})
        results = results.astype({"batch": object}).assign(**_OUTCOME)
        is_too_old = (results["sampled"] <= self._forgotten_until) & (results["batch"] == "")
        merged = pd.concat([existing, results[~is_too_old]], ignore_index=True)
        merged = merged[~merged.duplicated([*IDENTITY, "value", "side", "span"])]
        merged = merged[~merged.duplicated(IDENTITY, keep="last")]
        self.table = merged.reset_index(drop=True)

        late_count = max(int(is_too_old.sum()) - self._forgotten_count, 0)
        self._forgotten_count += late_count
        return np.asarray(merged.index >= len(existing)), late_count

    def trim(self) -> int:
        """Keep the newest processed results and the oldest pending ones. Return how many pending ones were dropped."""
        limit = LIVE.max_results
        table = self.table.sort_values("sampled", kind="stable")
        pending = table[table["step"] == PENDING]
        processed = table[table["step"] != PENDING]
        is_dated = processed["batch"] == ""  # a batch's clock says nothing of its age
        if is_dated.sum() > limit:
            self._forgotten_until = float(processed["sampled"][is_dated].iloc[-limit - 1])
            is_forgotten = is_dated & (processed["sampled"] <= self._forgotten_until)
            self._forgotten_count += int(is_forgotten.sum())
            processed = processed[~is_forgotten]
        processed = processed.sort_values("step", kind="stable").tail(limit)
        self.table = pd.concat([processed, pending.head(limit)]).sort_index().reset_index(drop=True)
        return max(len(pending) - limit, 0)

    def reset_for_model(self, new_positions: np.ndarray) -> None:
        """Make all results pending again for another model. A state that it lacks has the position −1."""
        table = self.table.assign(state=new_positions[self.table["state"]], **_OUTCOME)
        self.table = table[table["state"] >= 0].reset_index(drop=True)

    def snapshot(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """The names of the batches, and the arrays under their stored keys."""
        batch_codes, batch_names = pd.factorize(self.table["batch"])
        arrays = {key: self.table[column].to_numpy() for key, column in _STORED_COLUMNS.items()}
        arrays["batch"] = batch_codes
        arrays["forgotten"] = np.array([self._forgotten_count, self._forgotten_until])
        return list(batch_names), arrays

    def restore(self, batch_names: list[str], arrays: Mapping[str, np.ndarray]) -> None:
        columns = {column: arrays[key].astype(self.table[column].dtype) for key, column in _STORED_COLUMNS.items()}
        batches = np.array(batch_names, dtype=object)[arrays["batch"]]
        self.table = pd.DataFrame(columns).assign(batch=batches)
        self._forgotten_count = int(arrays["forgotten"][0])
        self._forgotten_until = float(arrays["forgotten"][1])
