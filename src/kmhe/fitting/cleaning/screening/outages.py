"""Long stretches in which screening has left out a reading that the fit cannot do without.

Filled in from the other readings, such a stretch teaches the fit that the sensor tells less than it does.
"""

from collections.abc import Iterator

import numpy as np

from kmhe.arrays import Mask, true_runs
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.relations import Relations
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Worksheet


def find_outages(sheet: Worksheet) -> Iterator[Finding]:
    """Their rows are left out altogether, as long as most results of each state remain."""
    if not sheet.states or sheet.record.reading.keep:
        return
    has_result = ~np.isnan(sheet.values[:, sheet.states])
    is_out = np.zeros(len(has_result), bool)
    relations = None
    for number in sheet.witnesses(sheet.measured):
        in_outage = _in_long_runs(sheet.is_left_out[:, number]) & ~is_out
        if not in_outage.any():
            continue
        if sheet.sensors:  # Rows with no reading at all are of no use to a fit as it is.
            in_outage[in_outage] = ~np.isnan(sheet.values[in_outage][:, sheet.sensors]).all(axis=1)
        lost = has_result[is_out | in_outage].sum(axis=0)
        if not has_result[in_outage].any() or (lost > SETTINGS.max_results_lost * has_result.sum(axis=0)).any():
            continue
        relations = relations or Relations(sheet)
        column = sheet.column(number)
        nothing = np.zeros((len(relations.positions(column)), 0))
        if max(relations.lab_error_ratios(column, nothing), default=1) > SETTINGS.min_error_without_it:
            is_out |= in_outage
            rows = np.flatnonzero(in_outage)
            seen = (
                f"is too important to be filled in, so the {len(rows):,} rows without it {sheet.when(rows)} are not "
                f"fitted on, nor are their {has_result[rows].sum():,} lab value(s)"
            )
            yield Finding(column.name, "long outage", seen, whole_rows=rows)


def _in_long_runs(mask: Mask) -> Mask:
    in_long = np.zeros(len(mask), bool)
    for run in true_runs(mask):
        in_long[run] = run.stop - run.start >= SETTINGS.min_outage_rows
    return in_long
