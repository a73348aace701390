"""What each sensor and input is worth: the error when the model runs again with that column empty."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from kmhe.arrays import Array
from kmhe.report.findings import Findings
from kmhe.scoring import state_errors

_MOST_MICROSECONDS = 5e6  # for all replays together
_FEWEST_ROWS, _FEWEST_WINDOWS = 1200, 10
_SHORTEST_LEAD_IN, _LONGEST_LEAD_IN = 100, 1000


class Worth(NamedTuple):
    """RMSEs in plant units, all on the same lab values."""

    with_all: Array  # (states,)
    without: Array  # (channels, states)
    values: np.ndarray  # (states,) the number of those lab values


def sensor_worth(findings: Findings, progress: bool = False) -> Worth:
    labs, readings = findings.scored_labs, findings.readings.copy()
    channels = readings.shape[1]
    affordable = int(_MOST_MICROSECONDS / (channels * _microseconds_per_row(findings)))
    fed, compared = sample(~np.isnan(labs), max(affordable, _FEWEST_ROWS))
    plain = (findings.estimates if fed.all() else findings.replay(fed, readings))[compared]
    labs, without = np.where(np.isnan(plain), np.nan, labs[compared]), []
    for channel in tqdm(range(channels), "report: each sensor's worth", disable=not progress, leave=False, delay=2):
        readings[:, channel] = np.nan
        without.append(state_errors(findings.replay(fed, readings)[compared], labs))
        readings[:, channel] = findings.readings[:, channel]
    return Worth(state_errors(plain, labs), np.array(without), (~np.isnan(labs)).sum(axis=0))


def _microseconds_per_row(findings: Findings) -> float:
    """Roughly. It is not timed, so that equal runs give equal reports."""
    columns, horizon = findings.readings.shape[1] + findings.labs.shape[1], findings.model.problem.horizon
    return 3 + columns * (0.2 + 0.04 * horizon) + 300 * (findings.corrections or 0) / len(findings.labs)


def sample(known: np.ndarray, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows to feed, and those to compare. `known` marks the lab values, by row and state.

    Of a long record, they are windows that are spread evenly over each state's values, each after rows to warm up in.
    """
    rows, labelled = len(known), np.flatnonzero(known.any(axis=1))
    if rows <= most_rows or not len(labelled):
        return np.ones(rows, bool), labelled
    lead_in = min(max(most_rows // (2 * _FEWEST_WINDOWS), _SHORTEST_LEAD_IN), _LONGEST_LEAD_IN)
    by_state = [own for column in known.T if len(own := np.flatnonzero(column))]
    count = most_rows // lead_in
    while True:
        shares = (np.arange(count) + 0.5) / count
        firsts = np.unique(np.concatenate([own[(shares * len(own)).astype(int)] for own in by_state]))
        stops = labelled[np.searchsorted(labelled, firsts + lead_in) - 1] + 1
        fed = _covered(np.maximum(firsts - lead_in, 0), stops, rows)
        if fed.sum() <= most_rows or count == 1:
            return fed, labelled[_covered(firsts, stops, rows)[labelled]]
        count = max(int(0.8 * count), 1)


def _covered(starts: np.ndarray, stops: np.ndarray, rows: int) -> np.ndarray:
    return np.cumsum(np.bincount(starts, minlength=rows + 1) - np.bincount(stops, minlength=rows + 1))[:rows] > 0
