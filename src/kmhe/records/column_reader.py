"""From a state's cells to its results: one for each sample, of one kind, corrected, and measured.

Every step that leaves a result out counts it in a note. A fit decides by all of its results, and so does a model with
no schema by the table at hand. With a schema, each sample is judged on its own, and a pattern in the whole table only
gives a note.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.filled_values import fill_rule, find_filled, find_inner_repeats
from kmhe.records.held_values import real_values
from kmhe.records.lab_column import UNSTATED, LabColumn, left_out_note
from kmhe.records.replicates import allowed_range, average_replicates, check_replicates, keep_close_replicates
from kmhe.records.revisions import find_reported_again, find_superseded
from kmhe.records.row_kinds import FeatureFinder, KindTest, keep_trained_kind
from kmhe.tables.lab_schema import Labels, LabSchema
from kmhe.tables.limits import LabCells, fill_limits, measured_range, read_lab_cells
from kmhe.tables.locations import locate_row
from kmhe.tables.names import match_names, positions_of, quote
from kmhe.tables.options import ReadingOptions
from kmhe.tables.sheets import Sheet

_Limits = tuple[float | Array, float]  # of the cells that state none: the lower, perhaps by row, and the upper


class Purpose(Enum):
    FIT = auto()
    SCORE = auto()
    CORRECT = auto()  # the estimates; filled-in values then stay in, since only the stream knows those before them


class TimedSheet(NamedTuple):
    """A sheet with what is known of its rows. `order` and `time_ids` are as `group_by_time` gives them."""

    sheet: Sheet
    times: Array
    order: np.ndarray
    time_ids: np.ndarray
    reports: Array | None = None  # the times of reporting, if the user names their column
    date_order: int | None = None
    readings: Array | None = None  # (rows, signals), in the readings' own table


class Finding(NamedTuple):
    """What a fit has found out about one state in one sheet."""

    state: str
    kind: str
    value_count: int  # filled in or not
    has_readings: bool
    step: float  # the usual time between two of them
    replicate_range: float
    required_labels: Labels
    usual_labels: Labels


@dataclass
class ColumnReader:
    """Reads the states of one call.

    Attributes:
        period: The rows' period in the unit of their times. Reading by a schema needs it.
        find_features: The readings at the results' times. A fit needs it.
        findings: Fills in a fit.
        kept: Fills with each state's results as last reported, before replicates are averaged.
        inner_repeats: Fills with each state's count of held values that no stream needs to see.
    """

    states: Sequence[str]
    options: ReadingOptions
    notes: list[str]
    purpose: Purpose = Purpose.SCORE
    period: float = 1.0
    find_features: FeatureFinder | None = None
    findings: list[Finding] = field(default_factory=list)
    kept: dict[str, list[LabColumn]] = field(default_factory=dict)
    inner_repeats: Counter[str] = field(default_factory=Counter)

    @property
    def schema(self) -> LabSchema | None:
        """None if the tables at hand decide."""
        schema = self.options.schema
        return schema.labs if schema and self.purpose is not Purpose.FIT else None

    def read(self, sheets: Sequence[TimedSheet], name: str) -> list[LabColumn]:
        """The results of a state in each of the sheets, which all hold it."""
        is_fit = self.purpose is Purpose.FIT
        all_cells = [
            read_lab_cells(timed.sheet.frame, name, alone=len(timed.sheet.signals) == 1, lenient=not is_fit)
            for timed in sheets
        ]
        whole = LabCells(*map(np.concatenate, zip(*all_cells, strict=True)))
        columns = [
            self._make_column(timed, name, cells, self._limits(name, whole if is_fit else cells))
            for timed, cells in zip(sheets, all_cells, strict=True)
        ]
        required: Labels = {}
        usual: Labels = {}
        if is_fit:
            columns, required, usual = self._choose_kind([self._drop_superseded(each) for each in columns], sheets)
        elif self.schema:
            columns = [
                self._drop_superseded(keep_trained_kind(each, self.schema, self.options, self.notes))
                for each in columns
            ]
        if is_fit or self.schema:
            columns = [self._drop_reported_again(*pair) for pair in zip(columns, sheets, strict=True)]
        self._check_later_kinds(columns)

        self.kept[name] = [_last_reports(column) for column in columns]
        results = []
        for column, timed in zip(columns, sheets, strict=True):
            replicates = self._choose_replicates(_split_by_report(column))
            averaged = average_replicates(replicates, self.notes)
            real, kind = self._drop_filled(averaged, timed.readings)
            results.append(self._thin_out(real) if len(sheets) == 1 else real)
            if is_fit and len(averaged):
                step = float(np.median(np.abs(np.diff(averaged.times)))) if len(averaged) > 1 else 0.0
                limit = allowed_range(replicates)
                self.findings.append(
                    Finding(name, kind, len(averaged), real.has_readings, step, limit, required, usual)
                )
        return results

    def _choose_kind(
        self, columns: list[LabColumn], sheets: Sequence[TimedSheet]
    ) -> tuple[list[LabColumn], Labels, Labels]:
        """The results that a fit keeps, and their required and usual labels."""
        assert self.find_features is not None
        test = KindTest(columns, self.options)
        tested = np.concatenate([_fit_for_test(*pair) for pair in zip(columns, sheets, strict=True)])
        return test.choose(tested, self.find_features, self.notes), *test.trained_labels()

    def _make_column(self, timed: TimedSheet, name: str, cells: LabCells, limits: _Limits) -> LabColumn:
        """The cells that hold a result and have a time. `limits` are those of ND and TNTC."""
        sheet = timed.sheet
        values, sides, is_unreadable, _ = cells
        self.notes += [note for note in sheet.lab_notes if note not in self.notes]
        if is_unreadable.any():
            row = int(np.argmax(is_unreadable))
            place = locate_row(sheet.frame, row).removeprefix(f"{sheet.source}, ")
            cell = quote(sheet.column(name).iloc[row])
            self._count(sheet, name, is_unreadable, f"that are no number, such as {cell} in {place}")

        codes = self.options.schema.error_codes.get(name, ()) if self.options.schema else ()
        is_code = np.isin(values, codes) & (sides == 0)
        self._count(sheet, name, is_code, "that were an error code in the model's record")
        values = np.where(is_code, np.nan, values)

        is_unstated = np.isnan(values) & (sides != 0)
        values = fill_limits(values, sides, *limits)
        reason = "that say ND or the like, with no limit. If they lie below one, give it with --not-detected"
        self._count(sheet, name, is_unstated & np.isnan(values), reason)
        if self.purpose is Purpose.FIT:
            is_open = (sides > 0) | (option_by_state(self.options.not_detected, self.states)[name] is None)
            sides = np.where(is_unstated & is_open, UNSTATED * sides, sides)

        has_value = ~np.isnan(values)
        is_undated = has_value & np.isnan(timed.times)
        if not self.schema and 2 * is_undated.sum() > has_value.sum():
            raise KmheError(f"{sheet.source}: {is_undated.sum()} values of '{name}' have no time. Fill them in.")
        self._count(sheet, name, is_undated, "with no time")
        is_unplaced = has_value & ~is_undated
        is_unplaced[timed.order] = False
        self._count(sheet, name, is_unplaced, "in rows that went unused, as when a time repeats with other readings")

        is_used = has_value[timed.order]
        rows = timed.order[is_used]
        return LabColumn(
            sheet=sheet,
            name=name,
            has_readings=not all(positions_of(signal, self.states) for signal in sheet.signals),
            rows=rows,
            samples=timed.time_ids[is_used],
            times=timed.times[rows],
            reports=np.full(len(rows), np.nan) if timed.reports is None else timed.reports[rows],
            values=values[rows],
            sides=sides[rows],
        )

    def _count(self, sheet: Sheet, name: str, is_left_out: np.ndarray, reason: str) -> None:
        if is_left_out.any():
            self.notes.append(left_out_note(sheet.source, int(is_left_out.sum()), name, reason))

    def _limits(self, name: str, cells: LabCells) -> _Limits:
        """What ND lies below and TNTC above. NaN if such a cell is no result."""
        if self.schema:
            unless_nd = np.where(cells.says_nd, np.nan, self.schema.lowest.get(name, np.nan))
            stored = self.schema.not_detected.get(name, unless_nd)
            lower = np.nan if stored is None else stored
            upper = self.schema.highest.get(name, np.nan)
        else:
            lower, upper = measured_range(cells.values, cells.sides)
        if declared := option_by_state(self.options.not_detected, self.states)[name]:
            lower = np.nan if declared == "missing" else float(declared)
        return lower, upper

    def _drop_superseded(self, column: LabColumn) -> LabColumn:
        is_superseded = find_superseded(column, by_report=not np.isnan(column.reports).all())
        return column.leave_out(is_superseded, "that the table marks as superseded", self.notes)

    def _drop_reported_again(self, column: LabColumn, timed: TimedSheet) -> LabColumn:
        if timed.reports is not None:  # each acts until the next is known
            return column
        return column.leave_out(
            find_reported_again(column, timed.date_order), "that a later report corrects", self.notes
        )

    def _check_later_kinds(self, columns: list[LabColumn]) -> None:
        """Outside a fit, a split is only named. A model with no schema refuses sample points that take turns."""
        names_split = self.purpose is Purpose.SCORE  # a stream tests the results against its estimates instead
        if self.purpose is Purpose.FIT or (self.schema and not names_split):
            return
        test = KindTest(columns, self.options)
        if split := test.find_later_split():
            if not self.schema and test.is_of_places(split):
                raise test.error(split)
            if names_split:
                self.notes.append(test.note(split))

    def _choose_replicates(self, column: LabColumn) -> LabColumn:
        if not self.schema:
            return check_replicates(column, self.options, self.notes)
        limit = self.schema.replicate_range.get(column.name, np.inf)
        return keep_close_replicates(column, limit, self.options, self.notes)

    def _drop_filled(self, column: LabColumn, readings: Array | None) -> tuple[LabColumn, str]:
        """The measured values, and with no schema the kind that the column was taken for."""
        declared = option_by_state(self.options.lab_values, self.states)[column.name]
        if self.schema:
            beside = _readings_beside(column, self.states)
            return (column if declared == "real" else self._follow_schema(column, self.schema, declared, beside)), ""
        beside = np.empty((len(column), 0)) if readings is None else readings[column.rows]
        is_real, kind = real_values(column.values, column.times, beside, declared)
        if kind == "coarse" and not column.sides.any():  # a limit repeats by nature
            self.notes.append(
                f"{column.sheet.source}: most values of '{column.name}' repeat the one before. They were taken as "
                "real, as from a coarse analyser. If they are held between samples, pass --lab-values held."
            )
        kind = "real" if kind == "coarse" else kind
        return self._keep_real(column, is_real, kind), kind

    def _follow_schema(self, column: LabColumn, schema: LabSchema, declared: str | None, readings: Array) -> LabColumn:
        """A pattern that contradicts the schema is named. A score, which may rest on later rows, also follows it."""
        rule = fill_rule(schema, column.name, declared)
        is_real, pattern = real_values(column.values, column.times, readings, None)
        has_pattern = pattern in ("held", "interpolated")
        # The rule for real values deals with repeats itself, and knows those of a coarse analyser.
        contradicts = has_pattern and not declared and pattern != rule.kind and (pattern, rule.kind) != ("held", "real")
        if self.purpose is Purpose.CORRECT:
            if contradicts:
                self.notes.append(
                    f"{column.sheet.source}: '{column.name}' looks {pattern} between samples, but was read as "
                    f"{rule.kind}, like the model's record. If it is {pattern}, pass --lab-values {pattern}."
                )
            return column
        if contradicts or (has_pattern and pattern == rule.kind):
            return self._keep_real(column, is_real, pattern)
        starts_filled = column.has_readings and 0 in column.rows[:1]
        verdicts = find_filled(
            column.values, column.sides, column.times / self.period, rule, starts_filled=starts_filled
        )
        if rule.kind != "real":
            return self._keep_real(column, ~verdicts.is_filled, rule.kind)
        return self._keep_real(column, is_real, "held") if pattern == "held" and verdicts.is_filled.any() else column

    def _thin_out(self, column: LabColumn) -> LabColumn:
        """Spare a stream most of a held column. That needs the values in the order in which they become known."""
        if self.purpose is not Purpose.CORRECT or not self.schema:
            return column
        if self.options.batch or not np.isnan(column.reports).all():
            return column
        rule = fill_rule(self.schema, column.name, option_by_state(self.options.lab_values, self.states)[column.name])
        is_inner = find_inner_repeats(column.values, column.sides, column.times / self.period, rule)
        self.inner_repeats[column.name] += int(is_inner.sum())
        return column.select(~is_inner)

    def _keep_real(self, column: LabColumn, is_real: np.ndarray, kind: str) -> LabColumn:
        if not is_real.all():
            self.notes.append(filled_note(column.sheet.source, column.name, kind, int((~is_real).sum()), len(column)))
        return column.select(is_real)


def filled_note(source: str, name: str, kind: str, filled: int, total: int) -> str:
    if kind == "real":
        return (
            f"{source}: left out {filled} result(s) of '{name}' that repeat the one before, as those of the model's "
            "record did not. If they are held between samples, pass --lab-values held; if measured, --lab-values real."
        )
    return (
        f"{source}: '{name}' is {kind} between samples, so only {total - filled:,} of its "
        f"{total:,} values were used. If all are measured, pass --lab-values real."
    )


def option_by_state(option: Mapping[str, str], states: Sequence[str]) -> dict[str, str | None]:
    """Each state's value of an option. A state's name goes before a glob, and "*" comes last."""
    patterns = sorted(option, key=lambda pattern: (not positions_of(pattern, states), pattern == "*"))

    def value_for(state: str) -> str | None:
        return next((option[pattern] for pattern in patterns if match_names(pattern, [state])), None)

    return {state: value_for(state) for state in states}


def _fit_for_test(column: LabColumn, timed: TimedSheet) -> np.ndarray:
    """The results by which kinds are compared: no held repeats, and none that are corrected.

    If most samples have a later report, that may as well be of another kind.
    """
    is_corrected = find_reported_again(column, timed.date_order)
    if 2 * is_corrected.sum() > len(np.unique(column.samples)):
        is_corrected = np.zeros(len(column), dtype=bool)
    return ~is_corrected & (np.diff(column.values, prepend=np.nan) != 0)


def _last_reports(column: LabColumn) -> LabColumn:
    if not column.shares_sample.any():
        return column
    last = pd.Series(column.reports).groupby(column.samples).transform("max").to_numpy()
    return column.select(~(column.reports < last))


def _split_by_report(column: LabColumn) -> LabColumn:
    """Results are replicates only if they were also reported together."""
    if np.isnan(column.reports).all():
        return column
    reports = np.nan_to_num(column.reports, nan=np.finfo(float).max)
    order = np.lexsort((reports, column.samples))
    is_new = (np.diff(column.samples[order]) != 0) | (np.diff(reports[order]) != 0)
    return replace(column.select(order), samples=np.cumsum(np.append(False, is_new)))


def _readings_beside(column: LabColumn, states: Sequence[str]) -> Array:
    """(results, signals): the readings in the results' own rows, if the sheet holds any."""
    sheet = column.sheet
    names = [signal for signal in sheet.signals if not positions_of(signal, states)]
    cells = [pd.to_numeric(sheet.column(name).iloc[column.rows], errors="coerce") for name in names]
    return np.array(cells, dtype=float).reshape(len(names), len(column)).T
