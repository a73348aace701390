"""What the other columns say that one column should read."""

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet


def _has_outages(column: Column, rows: int) -> bool:
    intervals = np.diff(column.rows, prepend=0, append=rows)
    is_long = intervals > max(SETTINGS.min_outage_rows, SETTINGS.max_leap_intervals * np.median(intervals))
    return len(column.rows) < SETTINGS.min_values or bool(intervals[is_long].sum() > SETTINGS.max_absent_share * rows)


class Relations:
    """They are learned in the rows with a lab value, or in any rows if there are no states."""

    def __init__(self, sheet: Worksheet) -> None:
        self._sheet = sheet
        self._filled = statistics.interpolate(sheet.values)
        has_lab = ~np.isnan(sheet.values[:, sheet.states]).all(axis=1)
        self._rows = statistics.spread_evenly(np.flatnonzero(has_lab) if sheet.states else np.arange(len(has_lab)))
        # A reading that is absent for long would seem to part from those that it speaks for.
        self._with_outages = {number for number in sheet.measured if _has_outages(sheet.column(number), len(has_lab))}
        # Changes from one row to the next choose the witnesses, since a jump hardly affects them.
        changes = statistics.standardise(np.diff(self._filled[self._rows], axis=0))
        self._likeness = changes.T @ changes

    def positions(self, column: Column) -> Indices:
        """Those of the column's values that lie in such rows."""
        return np.searchsorted(column.rows, self._rows[~np.isnan(self._sheet.values[self._rows, column.number])])

    def replace(self, column: Column, values: Array) -> None:
        self._filled[:, column.number] = np.interp(np.arange(len(self._filled)), column.rows, values)

    def regressors(self, column: Column, among: range) -> Array:
        """(positions, regressors) the likeliest witnesses, and as far as the rows allow, their earlier readings."""
        rows = column.rows[self.positions(column)]
        witnesses = self._sheet.witnesses(among, but=column.number)
        others = np.array([number for number in witnesses if number not in self._with_outages], int)
        is_state = others >= self._sheet.states.start
        likeness = self._likeness[column.number, others]
        likeliest = others[statistics.strongest(likeness, statistics.regressor_count(len(rows) // 2))]
        chosen = np.union1d(likeliest, others[is_state][statistics.strongest(likeness[is_state], 1)])
        readings = chosen[chosen < self._sheet.states.start]
        blocks = [self._filled[np.ix_(rows, chosen)]]
        for lag in SETTINGS.witness_lags:
            if (len(chosen) + len(blocks) * len(readings)) * SETTINGS.rows_per_regressor <= len(rows) // 2:
                blocks.append(self._filled[np.ix_(np.maximum(rows - lag, 0), readings)])
        return np.hstack(blocks)

    def lab_error_ratios(self, column: Column, instead: Array) -> list[float]:
        """For each state, the factor on its error by the readings if the column gives way to (positions, any)."""
        sheet = self._sheet
        positions = self.positions(column)
        others = self.regressors(column, sheet.measured)
        old = np.column_stack([others, column.values[positions]])
        new = np.column_stack([others, instead])
        ratios = []
        for results in sheet.values[column.rows[positions], sheet.states.start :].T:
            known = ~np.isnan(results)
            if known.sum() > 2 * new.shape[1] and np.ptp(results[known]) > 0:
                errors = [statistics.fit_error(regressors[known], results[known]) for regressors in (new, old)]
                ratios.append(float(np.divide(errors[0], errors[1])))
        return ratios
