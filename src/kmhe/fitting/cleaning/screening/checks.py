"""Run the checks in order, and apply what they find."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kmhe.errors import KmheError
from kmhe.fitting.cleaning.screening import (
    copies,
    excursions,
    feedback,
    frozen,
    jumps,
    lab_clock,
    lab_errors,
    outages,
    shapes,
    stray_values,
    units,
)
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Worksheet
from kmhe.records.record import Episode, Record

CHECKS = (
    stray_values.find_error_codes,
    shapes.find_angles_and_counters,
    copies.find_lab_copies,
    frozen.find_frozen,
    units.find_unit_changes,
    excursions.find_excursions,
    lab_errors.find_lab_errors,
    stray_values.find_absurd,
    jumps.find_jumps,
    shapes.find_clipping,
    copies.find_constants,
    copies.find_duplicates,
    copies.find_renamed,
    feedback.find_feedback,
    lab_clock.find_lab_shift,
    outages.find_outages,
)


class Screened(NamedTuple):
    record: Record  # without what is clearly bad, and with a note on each finding; every row keeps its place
    findings: list[Finding]

    @property
    def error_codes(self) -> dict[str, tuple[float, ...]]:
        """By signal, the values that mean "no reading" in later tables too."""
        codes: dict[str, tuple[float, ...]] = {}
        for finding in self.findings:
            if finding.code is not None:
                codes[finding.name] = (*codes.get(finding.name, ()), finding.code)
        return codes

    def without_codes(self, later: Episode) -> Episode:
        """Rows that had no say in the findings, with the error codes blanked."""
        columns = self.record.columns
        names = (*columns.measured, *columns.states)
        values = np.hstack(later)
        for name, codes in self.error_codes.items():
            column = values[:, names.index(name)]
            column[np.isin(column, codes)] = np.nan
        return Episode(*np.split(values, [len(columns.inputs), len(columns.measured)], axis=1))


def screen(record: Record) -> Record:
    return examine(record).record


def examine(record: Record) -> Screened:
    count = len(record.columns.measured) + len(record.columns.states)
    if count > SETTINGS.max_columns:
        raise KmheError(
            f"{count:,} columns are chosen, and fitting takes at most {SETTINGS.max_columns:,}. Choose fewer."
        )
    sheet = Worksheet(record)
    findings = []
    # A statistic that overflows or divides by zero passes no test. One thread makes the result the same everywhere.
    with np.errstate(all="ignore"), threadpool_limits(1):
        for check in CHECKS:
            for finding in check(sheet):
                sheet.apply(finding)
                findings.append(finding)
    notes = (*record.notes, *(finding.note for finding in findings))
    screened = Screened(replace(record, episodes=sheet.episodes(), notes=notes), findings)
    return screened._replace(record=_with_error_codes(screened.record, screened.error_codes))


def _with_error_codes(record: Record, codes: dict[str, tuple[float, ...]]) -> Record:
    """The instruments will send them again, so the schema keeps them."""
    schema = record.reading.schema
    if schema is None:
        return record
    return replace(record, reading=replace(record.reading, schema=replace(schema, error_codes=codes)))
