"""Values that lie apart from all others of their column: error codes, and absurd values."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.screening.findings import Finding, option
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.witnesses import Witnesses
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet
from kmhe.online.faults.settings import FAULTS

_NINES = re.compile(r"9{3,}0?|8{4,}")
_REGISTER_ENDS = {2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)}


def find_error_codes(sheet: Worksheet) -> Iterator[Finding]:
    """A code is one exact value that comes again and again, beyond a gap.

    One that the plant could give, such as the zero of a flow, is a code only in a sensor, and if no witness shows it.
    """
    possible: list[tuple[Column, float]] = []
    values = sheet.values.copy(order="F")
    for column in sheet.to_check(sheet.all):
        for code, is_certain in _detached_values(column.values):
            rows = column.rows[column.values == code]
            if is_certain:
                values[rows, column.number] = np.nan
                yield _code_finding(sheet, column.name, code, rows)
            elif column.number in sheet.sensors:
                possible.append((column, code))
    if not possible:
        return
    witnesses = Witnesses(values)
    for column, code in possible:
        rows = column.rows[column.values == code]
        starts = column.rows[np.diff(column.values == code, prepend=False) & (column.values == code)]
        others = sheet.witnesses(sheet.all, but=column.number)
        if witnesses.show(rows, starts, others, SETTINGS.witness_chance):
            continue
        finding = _code_finding(sheet, column.name, code, rows)
        if witnesses.show(rows, starts, others, SETTINGS.doubtful_chance):
            advice = (
                f"If it is one, blank those cells, or give --missing {code:.10g} if no signal has that value for real. "
                f"If it is real, give {option('--keep', column.name)}."
            )
            finding = replace(finding, advice=advice, left_out=None, code=None, is_misleading=True)
        yield finding


def _code_finding(sheet: Worksheet, name: str, code: float, rows: Indices) -> Finding:
    seen = f"is exactly {code:.10g} in {len(rows):,} rows {sheet.when(rows)}, apart from its other values"
    # A later zero may be a shutdown, which the estimator has to see.
    return Finding(name, f"error code {code:.10g}", f"{seen}, like an error code", left_out=rows, code=code or None)


def _detached_values(values: Array) -> Iterator[tuple[float, bool]]:
    """The repeated values that lie beyond a gap, each with whether it cannot be a reading."""
    levels, counts = np.unique(values, return_counts=True)
    is_outer = np.minimum(np.arange(len(levels)), np.arange(len(levels))[::-1]) < SETTINGS.max_codes
    suspects = np.flatnonzero(is_outer & (counts >= SETTINGS.min_code_count))
    # The usual range is that of the distinct values, so it holds even if most rows have the code.
    has_range = len(levels) >= SETTINGS.min_levels
    trimmed = min(SETTINGS.max_codes, (len(levels) - 2) // 4) if has_range else 0
    for position in suspects:
        code = float(levels[position])
        if not has_range:  # such as an input that is on or off
            size_of_rest = np.abs(np.delete(levels, position)).max(initial=0)
            if _is_typical_code(code) and len(levels) > 2 and abs(code) > FAULTS.absurd_margin * size_of_rest:
                yield code, True
            continue
        low = levels[trimmed]
        high = levels[-1 - trimmed]
        gap = np.abs(np.delete(levels, position) - code).min() / (high - low)
        distance = max(low - code, code - high) / (high - low)
        if distance <= 0 or gap < SETTINGS.min_code_gap:
            continue
        has_wrong_sign = code < 0 <= low and code == round(code)
        is_absurd = code != 0 and gap > FAULTS.absurd_margin
        if has_wrong_sign or is_absurd or _is_typical_code(code):
            yield code, True
        elif gap > SETTINGS.clear_code_gap:
            yield code, code < -abs(high) and high > 0


def _is_typical_code(value: float) -> bool:
    """Such as −999, 9999.9 or the end of a register."""
    digits = f"{abs(value):.10g}".replace(".", "")
    return abs(value) in _REGISTER_ENDS or (abs(value) > 99 and bool(_NINES.fullmatch(digits)))


def find_absurd(sheet: Worksheet) -> Iterator[Finding]:
    """Tukey's fences, set as wide as those beyond which the estimator uses no value."""
    for column in sheet.to_check(sheet.all):
        low = np.quantile(column.values, SETTINGS.range_quantile, method="higher")
        high = np.quantile(column.values, 1 - SETTINGS.range_quantile, method="lower")
        # A column that hardly ever moves has no range to judge by.
        margin = FAULTS.absurd_margin * (high - low) if high > low else SETTINGS.largest_value
        is_absurd = (column.values < low - margin) | (column.values > high + margin)
        if is_absurd.any():
            rows = column.rows[is_absurd]
            seen = f"is far out of range {sheet.when(rows)}, with values such as {column.values[is_absurd][0]:g}"
            yield Finding(column.name, "far out", seen, left_out=rows)
