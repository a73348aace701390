"""Tell filled-in lab values from results by the schema, each by its neighbours alone.

held_values.py needs a whole column to recognise a pattern. Here the pattern is known, so no value is judged by one that
comes later, and a table of real results passes although the model's record was filled: its values are too far apart.

    real          a value is filled if it makes a run of equal values far longer than any in the model's record
    held          if it equals the value before
    interpolated  if it lies on the line through the values on both sides, which shows only with the later one
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.held_values import last_digits
from kmhe.records.settings import HELD_VALUES
from kmhe.tables.lab_schema import LabSchema


class FillRule(NamedTuple):
    kind: str
    distance: float  # in periods; a value that is further from the one before is not filled in
    max_repeat: float  # equal values in a row that are all results


class Verdicts(NamedTuple):
    is_filled: Mask
    needs_next: Mask  # whether the verdict rests on the next value; the last value then counts as filled for now


def fill_rule(schema: LabSchema, state: str, declared: str | None) -> FillRule:
    """`declared` is the kind that the user gives for this table."""
    kind = schema.kinds.get(state, "real")
    if declared == "real" or (declared is None and state not in schema.kinds):
        return FillRule("real", 0.0, np.inf)
    if declared and declared != kind:
        return FillRule(declared, np.inf, 1)
    max_repeat = 2 * schema.longest_repeat.get(state, 1) - 1 if kind == "real" else 1
    return FillRule(kind, schema.fill_distance.get(state, HELD_VALUES.adjacent), max_repeat)


def find_filled(values: Array, sides: Array, periods: Array, rule: FillRule, *, starts_filled: bool) -> Verdicts:
    """`periods` has the values' times. With `starts_filled`, the first value goes on from before the table."""
    steps = np.diff(periods, prepend=-np.inf)
    is_close = (steps > 0) & (steps <= rule.distance) & np.isfinite(steps)
    if rule.kind == "interpolated":
        return _find_on_line(values, periods, is_close, starts_filled)

    is_equal = np.append(False, (np.diff(values) == 0) & (np.diff(sides) == 0))[: len(values)]
    if rule.kind == "real" and rule.distance <= HELD_VALUES.adjacent:
        is_equal &= sides == 0  # an analyser's limit repeats by nature
    positions = np.arange(len(values))
    level_starts = np.maximum.accumulate(np.where(is_equal, 0, positions))
    max_repeats = np.full(len(values), rule.max_repeat, dtype=float)
    if rule.kind == "real":
        follows_change = np.append(False, is_close & ~is_equal)[level_starts]  # the level before lasted one row
        max_repeats += HELD_VALUES.chance_repeats * follows_change
    is_repeat = run_lengths(is_equal & is_close) > max_repeats
    # A value that has shown itself held stays so across a gap in the rows.
    is_filled = np.maximum.accumulate(np.where(is_repeat, positions, -1)) >= level_starts
    is_filled[:1] = starts_filled and rule.kind == "held"
    return Verdicts(is_filled, np.zeros(len(values), dtype=bool))


def find_inner_repeats(values: Array, sides: Array, periods: Array, rule: FillRule) -> Mask:
    """The repeats that are filled whatever came before the table, and without which the others are judged the same."""
    is_inner = np.zeros(len(values), dtype=bool)
    if rule.kind != "interpolated":
        cautious = rule._replace(max_repeat=rule.max_repeat + HELD_VALUES.chance_repeats)
        is_filled = find_filled(values, sides, periods, cautious, starts_filled=False).is_filled
        is_inner[1:-1] = is_filled[:-2] & is_filled[1:-1] & is_filled[2:]
    return is_inner


def run_lengths(continues: Mask) -> np.ndarray:
    """For each entry, its place from 1 in its run. `continues` marks those that do not begin one."""
    positions = np.arange(len(continues))
    return positions - np.maximum.accumulate(np.where(continues, 0, positions)) + 1


def _find_on_line(values: Array, periods: Array, is_close: Mask, starts_filled: bool) -> Verdicts:
    needs_next = is_close.copy()
    needs_next[1:] |= is_close[:-1]  # the first value after a gap in the rows
    is_corner = np.zeros(len(values), dtype=bool)
    if len(values) > 2:
        steps = np.diff(periods)
        slopes = np.diff(values) / np.where(steps > 0, steps, np.nan)
        bends = np.abs(np.diff(slopes)) * np.minimum(steps[1:], steps[:-1])
        digits = last_digits(values)
        digit = np.minimum(np.minimum(digits[:-2], digits[2:]), digits[1:-1])
        digit = np.maximum(digit, HELD_VALUES.single_precision * np.abs(values[1:-1]))
        is_corner[1:-1] = (bends > HELD_VALUES.rounding_bend * digit) & is_close[1:-1] & is_close[2:]
        is_corner[1:] &= np.diff(values) != 0  # where a held value ends
    is_filled = needs_next & ~is_corner
    is_filled[:1] = starts_filled
    return Verdicts(is_filled, needs_next)
