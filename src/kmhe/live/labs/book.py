"""The lab results that a stream has met: those that wait, and those that it must not take twice."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

WAITING, SET_ASIDE = 0, -1  # in place of a step
MOST_RESULTS = 50_000  # that wait from call to call, and as many that are done with
_KEY = ["batch", "sampled", "state", "reported"]
_GIVEN = {"sampled": float, "state": int, "reported": float, "value": float, "side": float, "span": int, "known": float}
# The step of its sample and how far that is in time; when it acted; the estimate there, without results and with them.
_OUTCOME = {"step": WAITING} | dict.fromkeys(("distance", "acted", "plain", "shown", "std"), np.nan)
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
    "plain": "plain",
    "shown": "shown",
    "std": "std",
}


class LabBook:
    def __init__(self) -> None:
        columns = {name: np.empty(0, kind) for name, kind in (_GIVEN | {"batch": object}).items()}
        self.table = pd.DataFrame(columns).assign(**_OUTCOME)
        self.forgotten, self.forgotten_until = 0, -np.inf  # how many, and the sampling time of the newest

    def enter(self, results: pd.DataFrame) -> tuple[np.ndarray, int]:
        """Returns which entries are new or corrected, and how many results came too late to tell."""
        known = self.table.astype({"batch": object})
        results = results.astype({"batch": object}).assign(**_OUTCOME)
        is_old = (results["sampled"] <= self.forgotten_until) & (results["batch"] == "")
        both = pd.concat([known, results[~is_old]], ignore_index=True)
        both = both[~both.duplicated([*_KEY, "value", "side", "span"])]
        both = both[~both.duplicated(_KEY, keep="last")]
        self.table = both.reset_index(drop=True)
        late = max(int(is_old.sum()) - self.forgotten, 0)
        self.forgotten += late
        return np.asarray(both.index >= len(known)), late

    def trim(self) -> int:
        """Keep the newest that are done with, and the first that wait. Returns how many that wait were let go."""
        table = self.table.sort_values("sampled", kind="stable")
        waiting, done = table[table["step"] == WAITING], table[table["step"] != WAITING]
        if len(done) > MOST_RESULTS:
            is_undated = (done["batch"] != "").to_numpy()  # a batch's clock says nothing of its age
            if (~is_undated).sum() > MOST_RESULTS:
                self.forgotten_until = float(done["sampled"][~is_undated].iloc[-MOST_RESULTS - 1])
                is_old = (done["sampled"] <= self.forgotten_until) & ~is_undated
                self.forgotten, done = self.forgotten + int(is_old.sum()), done[~is_old]
            done = done.sort_values("step", kind="stable").tail(MOST_RESULTS)
        self.table = pd.concat([done, waiting.head(MOST_RESULTS)]).sort_index().reset_index(drop=True)
        return max(len(waiting) - MOST_RESULTS, 0)

    def reopen(self, old_states: list[str], states: tuple[str, ...]) -> None:
        """For another model, which has taken none of them."""
        places = np.array([states.index(name) if name in states else -1 for name in old_states])
        table = self.table.assign(state=places[self.table["state"]], **_OUTCOME)
        self.table = table[table["state"] >= 0].reset_index(drop=True)

    def snapshot(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """The names of the batches, and the rest."""
        codes, batches = pd.factorize(self.table["batch"])
        arrays = {key: self.table[name].to_numpy() for key, name in _STORED_COLUMNS.items()}
        return list(batches), arrays | {"batch": codes, "forgotten": np.array([self.forgotten, self.forgotten_until])}

    def restore(self, batches: list[str], arrays: Mapping[str, np.ndarray]) -> None:
        columns = {name: arrays[key].astype(self.table[name].dtype) for key, name in _STORED_COLUMNS.items()}
        self.table = pd.DataFrame(columns).assign(batch=np.array(batches, dtype=object)[arrays["batch"]])
        self.forgotten, self.forgotten_until = int(arrays["forgotten"][0]), float(arrays["forgotten"][1])
