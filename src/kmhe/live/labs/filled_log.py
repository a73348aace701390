"""The values that a historian has filled in between results. A stream remembers them, to judge the next by."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from kmhe.live.labs.result_log import GIVEN, IDENTITY
from kmhe.live.settings import LIVE
from kmhe.records.filled_values import FillRule, find_filled

_KEY_PREFIX = "filled_"
# Stored key -> column. `waits` marks the last value of an interpolated column, which may yet turn out a corner.
_STORED_COLUMNS = {
    "sampled": "sampled",
    "state": "state",
    "reported": "reported",
    "value": "value",
    "side": "side",
    "span": "span",
    "known": "known",
    "waits": "waits",
}


class FilledLog:
    def __init__(self) -> None:
        self._table = pd.DataFrame({name: np.empty(0, kind) for name, kind in (GIVEN | {"waits": bool}).items()})

    def sift(
        self,
        given: pd.DataFrame,
        logged: pd.DataFrame,
        rules: Sequence[FillRule],
        period: float,
        is_at_start: Callable[[str, float], bool],
    ) -> tuple[pd.DataFrame, Counter[int]]:
        """The results among the `given` values, and by state how many of those are filled in.

        Args:
            given: The call's values. Their column "opens" has the time at which one stands in a column like that of
                the model's record, or else inf.
            logged: The results of earlier calls.
            rules: One for each state.
            period: In the unit of the times.
            is_at_start: Whether a time is no later than the first row of a batch. A filled column has not begun there.
        """
        if not len(given):
            return given[list(GIVEN)], Counter()
        parts = {
            "logged": logged[list(GIVEN)].assign(waits=False),
            "filled": self._table,
            "given": given.assign(waits=False),
        }
        table = pd.concat([part.assign(origin=origin) for origin, part in parts.items() if len(part)])
        if len(table) > len(given):
            table = table.drop_duplicates(IDENTITY, keep="last")
        table = table.sort_values(["known", "sampled"], kind="stable", ignore_index=True)
        columns = {name: table[name].to_numpy() for name in ("value", "side", "sampled", "opens")}
        known = table["known"].to_numpy(copy=True)
        is_filled = np.zeros(len(table), dtype=bool)
        waits = np.zeros(len(table), dtype=bool)
        is_given = (table["origin"] == "given").to_numpy()
        has_forgotten = len(self._table) >= LIVE.max_results
        for (state, batch), rows in table.groupby(["state", "batch"]).indices.items():
            if not is_given[rows].any():
                waits[rows] = table["waits"].to_numpy()[rows]
                is_filled[rows] = True
                continue
            starts_filled = has_forgotten or is_at_start(batch, columns["opens"][rows[0]])
            periods = columns["sampled"][rows] / period
            is_filled[rows], needs_next = find_filled(
                columns["value"][rows], columns["side"][rows], periods, rules[state], starts_filled=starts_filled
            )
            known[rows[:-1]] = np.where(needs_next[:-1], known[rows[1:]], known[rows[:-1]])
            waits[rows[-1]] = needs_next[-1]

        is_open = is_given | table["waits"].to_numpy()
        is_remembered = np.where(is_open, is_filled, table["origin"] == "filled")
        self._table = table.assign(waits=waits)[is_remembered][list(self._table.columns)].tail(LIVE.max_results)
        results = table.assign(known=known)[is_open & ~is_filled][list(GIVEN)]
        counts = Counter(table["state"][is_given & is_filled].value_counts().to_dict())
        return results.sort_values(["sampled", "reported"], kind="stable"), counts

    def renumber_states(self, new_positions: np.ndarray) -> None:
        """For another model. A state that it lacks has the position −1."""
        table = self._table.assign(state=new_positions[self._table["state"]])
        self._table = table[table["state"] >= 0]

    def snapshot(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """The names of the batches, and the arrays under their stored keys. Both are empty with no filled value."""
        if not len(self._table):
            return [], {}
        batch_codes, batch_names = pd.factorize(self._table["batch"])
        arrays = {key: self._table[column].to_numpy() for key, column in _STORED_COLUMNS.items()}
        arrays["batch"] = batch_codes
        return list(batch_names), {_KEY_PREFIX + key: array for key, array in arrays.items()}

    def restore(self, batch_names: list[str], arrays: Mapping[str, np.ndarray]) -> None:
        if not batch_names:
            return
        stored = _STORED_COLUMNS.items()
        columns = {column: arrays[_KEY_PREFIX + key].astype(self._table[column].dtype) for key, column in stored}
        batches = np.array(batch_names, dtype=object)[arrays[_KEY_PREFIX + "batch"]]
        self._table = pd.DataFrame(columns).assign(batch=batches)
