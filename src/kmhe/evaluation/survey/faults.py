"""Screen a sheet as `fit` would, though its columns have no roles yet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.survey.settings import SETTINGS
from kmhe.fitting.cleaning.screening import Finding, examine
from kmhe.fitting.cleaning.screening.settings import SETTINGS as SCREENING
from kmhe.records.origin import Origin
from kmhe.records.periods import sampling_period
from kmhe.records.record import Columns, Episode, Period, Record, split_episodes
from kmhe.tables.names import match_names
from kmhe.tables.options import ReadingOptions
from kmhe.tables.stamps import Stamps

_NOT_SHOWN = ("constant", "long outage")  # The table has the first already, and the second depends on the roles.


def find_faults(names: Sequence[str], values: Array, stamps: Stamps | None, options: ReadingOptions) -> list[Finding]:
    """`values` is (rows, signals), in the order of `stamps`. A table with too many columns for a fit is not screened.

    A column with few values, spread thinly, is taken for a lab's, and any other for a sensor's.
    """
    if not len(values) or len(names) > SCREENING.max_columns:
        return []
    is_lab = _are_sparse(values)
    columns = Columns(
        inputs=(),
        sensors=tuple(name for name, sparse in zip(names, is_lab, strict=True) if not sparse),
        states=tuple(name for name, sparse in zip(names, is_lab, strict=True) if sparse),
    )
    period, lengths = _period_and_lengths(stamps, len(values))
    record = Record(
        columns=columns,
        episodes=tuple(split_episodes(Episode(values[:, :0], values[:, ~is_lab], values[:, is_lab]), lengths)),
        period=period,
        reading=replace(options, keep=tuple(match_names(options.keep, names))),
        origin=Origin(stamps, ()),
    )
    return [finding for finding in examine(record).findings if finding.kind not in _NOT_SHOWN]


def _are_sparse(values: Array) -> np.ndarray:
    known = ~np.isnan(values)
    is_sparse = np.zeros(values.shape[1], bool)
    for column in np.flatnonzero(known.sum(axis=0) < SETTINGS.max_lab_share * known.sum(axis=0).max()):
        intervals = np.diff(np.flatnonzero(known[:, column]))
        is_sparse[column] = len(intervals) > 0 and np.median(intervals) > 1
    return is_sparse


def _period_and_lengths(stamps: Stamps | None, rows: int) -> tuple[Period | None, list[int]]:
    """The lengths are those of the stretches between gaps and restarts of the time."""
    period = sampling_period(stamps.values, stamps.in_seconds) if stamps else None
    if stamps is None or period is None:
        return None, [rows]
    steps = np.diff(stamps.values)
    starts = np.flatnonzero((steps < 0) | (steps > SETTINGS.gap_periods * period)) + 1
    return Period(period, stamps.in_seconds), np.diff([0, *starts, rows]).tolist()
