"""What each sensor and input is worth: the error when the same model runs again with that column empty.

This is an ablation without refitting, so it tells what a failure costs. A signal is an input or a sensor.
"""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from kmhe.arrays import Array
from kmhe.report.findings import Findings
from kmhe.report.settings import SETTINGS
from kmhe.scoring import state_errors
from kmhe.threads import in_threads


class Worth(NamedTuple):
    """RMSEs in plant units, all on the same lab values."""

    with_all: Array  # (n_x,)
    without: Array  # (signals, n_x)
    lab_counts: np.ndarray  # (n_x,) the number of those lab values


def sensor_worth(findings: Findings, progress: bool = False) -> Worth:
    signal_of_channel = np.array(findings.model.conversions.signal_of_each(findings.channels), object)
    signals = findings.signals
    affordable_rows = int(SETTINGS.replay_microseconds / (len(signals) * _microseconds_per_row(findings)))
    fed, compared = choose_windows(~np.isnan(findings.scored_labs), max(affordable_rows, SETTINGS.min_replay_rows))
    if findings.is_simulated:
        fed &= np.cumsum(findings.starts) <= SETTINGS.replayed_trials
        compared = compared[fed[compared]]
    with_all = findings.estimates if fed.all() else findings.replay(fed, findings.readings)
    with_all = with_all[compared]
    labs = np.where(np.isnan(with_all), np.nan, findings.scored_labs[compared])

    def rmse_without(signal: str) -> Array:
        readings = np.where(signal_of_channel == signal, np.nan, findings.readings)
        return state_errors(findings.replay(fed, readings)[compared], labs)

    replays = in_threads(rmse_without, signals)
    shown = tqdm(replays, "report: each sensor's worth", len(signals), disable=not progress, leave=False, delay=2)
    return Worth(state_errors(with_all, labs), np.array(list(shown)), (~np.isnan(labs)).sum(axis=0))


def _microseconds_per_row(findings: Findings) -> float:
    """A rough model of a step's cost. It is not measured, so that equal runs give equal reports."""
    n_columns = findings.readings.shape[1] + findings.labs.shape[1]
    results_per_row = (findings.corrections or 0) / len(findings.labs)
    return 3 + n_columns * (0.2 + 0.04 * findings.model.problem.horizon) + 300 * results_per_row


def choose_windows(has_lab: np.ndarray, max_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the rows to feed, (T,), and the numbers of the rows to compare. `has_lab` is (T, n_x).

    Of a record with over `max_rows` rows, windows are spread evenly over each state's lab values. Each is fed after a
    lead-in, in which the estimator settles.
    """
    n_rows = len(has_lab)
    lab_rows = np.flatnonzero(has_lab.any(axis=1))
    if n_rows <= max_rows or not len(lab_rows):
        return np.ones(n_rows, bool), lab_rows

    lead_in = int(np.clip(max_rows // (2 * SETTINGS.min_replay_windows), *SETTINGS.lead_in_rows))
    lab_rows_by_state = [np.flatnonzero(column) for column in has_lab.T if column.any()]
    windows_per_state = max_rows // lead_in
    while True:  # Windows may overlap, so start with too many, and take fewer until they fit.
        quantiles = (np.arange(windows_per_state) + 0.5) / windows_per_state
        starts = np.unique(np.concatenate([rows[(quantiles * len(rows)).astype(int)] for rows in lab_rows_by_state]))
        last_lab_rows = lab_rows[np.searchsorted(lab_rows, starts + lead_in) - 1]
        stops = last_lab_rows + 1
        fed = _mark_ranges(np.maximum(starts - lead_in, 0), stops, n_rows)
        if fed.sum() <= max_rows or windows_per_state == 1:
            in_window = _mark_ranges(starts, stops, n_rows)
            return fed, lab_rows[in_window[lab_rows]]
        windows_per_state = max(int(0.8 * windows_per_state), 1)


def _mark_ranges(starts: np.ndarray, stops: np.ndarray, n_rows: int) -> np.ndarray:
    """(n_rows,) whether a row lies in any of the ranges [start, stop)."""
    opened = np.bincount(starts, minlength=n_rows + 1)
    closed = np.bincount(stops, minlength=n_rows + 1)
    return np.cumsum(opened - closed)[:n_rows] > 0
