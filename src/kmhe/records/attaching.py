"""Give lab results to the rows nearest in time."""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.labs import LabResults
from kmhe.records.record import Period
from kmhe.records.timeline import passes_apart

NEAR = 0.6  # periods between a sample and its row, at most


def nearest(grid: Array, times: Array) -> tuple[np.ndarray, Array]:
    """For each time, the nearest place in `grid` and its distance. The earlier wins a tie."""
    if not len(grid):
        return np.zeros(len(times), dtype=int), np.full(len(times), np.inf)
    order = np.argsort(grid, kind="stable")
    after = np.searchsorted(grid[order], times)
    left, right = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(grid) - 1)]
    found = np.where(np.abs(times - grid[left]) <= np.abs(grid[right] - times), left, right)
    return found, np.abs(times - grid[found])


def attach(
    results: LabResults,
    times: Array,
    runs: np.ndarray,
    batches: np.ndarray,
    period: Period,
    values: Array,
    sides: Array,
) -> list[str]:
    """Give each result to the nearest row of its batch, in `values` and `sides`, and return notes on the rest."""
    rows, distance = np.zeros(len(results.value), dtype=int), np.full(len(results.value), np.inf)
    times = passes_apart(times, np.arange(len(times), dtype=float)) if period.in_seconds else times
    table = pd.DataFrame({"time": times, "run": runs})
    for label, own in pd.Series(rows).groupby(results.batch).indices.items():
        among = np.flatnonzero(~np.isnan(times) & ((batches == label) | (label == "") | (batches == "")))
        spans = table.iloc[among].groupby("run")["time"].agg(["min", "max"])
        sampled = results.sampled[own]
        covering = np.searchsorted(np.sort(spans["min"]), sampled, "right") - np.searchsorted(
            np.sort(spans["max"]), sampled
        )
        if (covering > 1).any():
            raise KmheError(
                f"{results.source[own[covering.argmax()]]}: several tables or runs cover its times. "
                "Put the states in the table they belong to, or name a column of batches in both with --batch."
            )
        if len(among):
            found, distance[own] = nearest(times[among], sampled)
            rows[own] = among[found]
    close = distance <= NEAR * period.length
    order = np.flatnonzero(close)[np.argsort(distance[close], kind="stable")]
    order = order[np.isnan(values[rows[order], results.state[order]])]
    used = order[~pd.DataFrame({"row": rows[order], "state": results.state[order]}).duplicated().to_numpy()]
    values[rows[used], results.state[used]], sides[rows[used], results.state[used]] = (
        results.value[used],
        results.side[used],
    )
    passed = close & (values[rows, results.state] != results.value) if len(times) else close
    notes = []
    for which, text in ((~close, "with no sensor row near in time"), (passed, "whose row has a value nearer in time")):
        lost = pd.DataFrame({"source": results.source[which], "time": results.sampled[which]}).drop_duplicates()
        notes += [
            f"{source}: left out {count} row(s) {text}." for source, count in lost["source"].value_counts().items()
        ]
    return notes
