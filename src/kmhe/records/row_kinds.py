"""Keep one kind of lab row: by the test of lab_groups.py in a fit, and by the schema in a later table."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.lab_column import LabColumn, left_out_note
from kmhe.records.lab_groups import Series, Split, find_split
from kmhe.records.settings import GROUPS
from kmhe.tables.lab_schema import Labels, LabSchema
from kmhe.tables.names import labels, normalize, positions_of, quote_names, words
from kmhe.tables.options import ReadingOptions
from kmhe.tables.revision_words import UNMARKED, revision_rank
from kmhe.tables.settings import SETTINGS
from kmhe.tables.sheets import KIND, PLACE, REPLICATE, where_option

FeatureFinder = Callable[[LabColumn], Array]  # gives (results, p) of the readings, with NaN where there are none

_TABLE = ""  # in place of a column's name, for the label that is the name of a result's table
_MAX_NAMED_TABLES = 3
# Columns that are read on their own account, or that change with no effect on the value.
_ABOUT_VALUE = re.compile(r"\b(units?|uom|einheit|unité|quality|limit|[mr]?dl|m?rl|lo[dqr]|dilution|tz|zone|year)\b")


class KindTest:
    """One state's results from all sheets, end to end, with their labels in the columns that no option settles."""

    def __init__(self, columns: Sequence[LabColumn], options: ReadingOptions) -> None:
        self._columns = columns
        self._name = columns[0].name
        sources = [column.sheet.source for column in columns]
        self._source = " and ".join(list(dict.fromkeys(sources))[:_MAX_NAMED_TABLES])
        self.times = np.concatenate([column.times for column in columns])
        self._values = np.concatenate([column.values for column in columns])
        keeps_order = len(columns) == 1 or options.batch  # the clock may restart with each batch
        self._order = np.arange(len(self.times)) if keeps_order else np.argsort(self.times, kind="stable")

        by_sheet = [column.sheet.result_labels(column.rows) for column in columns]
        self._labels = {}
        for name in dict.fromkeys(name for found in by_sheet for name in found):
            if not is_settled(name, options):
                parts = [
                    found.get(name, np.full(len(column), "")) for found, column in zip(by_sheet, columns, strict=True)
                ]
                self._labels[name] = np.concatenate(parts, dtype=object)
        if len(columns) > 1:
            self._labels[_TABLE] = np.repeat(np.array(sources, dtype=object), [len(column) for column in columns])
        self._is_kept = np.ones(len(self.times), dtype=bool)
        self._deciding: list[str] = []  # the columns by which results were left out

    @property
    def has_groups(self) -> bool:
        return bool(self._varying())

    def choose(self, tested: Mask, find_features: FeatureFinder, notes: list[str]) -> list[LabColumn]:
        """For a fit. Groups that surely disagree are left out if they are small, and otherwise refused.

        Only the `tested` results are compared with each other.
        """
        if not self.has_groups:
            return list(self._columns)
        features = np.vstack([find_features(column) for column in self._columns])
        tested = tested & ~np.isnan(features).any(axis=1)
        while split := self._find_split(self._varying(), tested & self._is_kept, features):
            if not self._is_certain(split):
                notes.append(self.note(split))
                break
            is_other = self._is_kept & _is_among(self._labels[split.column], split.large_labels)
            if is_other.mean() > GROUPS.max_left_out_share:
                raise self.error(split)
            reason = f"that disagree with the others: {_describe(split)}. {_keep_all(split.column)} keeps them"
            notes.append(left_out_note(self._source, int(is_other.sum()), self._name, reason))
            self._is_kept &= ~is_other
            self._deciding.append(split.column)
        ends = np.cumsum([len(column) for column in self._columns])[:-1]
        return [column.select(kept) for column, kept in zip(self._columns, np.split(self._is_kept, ends), strict=True)]

    def trained_labels(self) -> tuple[Labels, Labels]:
        """The `required_labels` and `usual_labels` of the schema, once `choose` has run.

        A new label in a column such as 'Analyst' or 'Year' is no reason to leave a result out. So labels are required
        only where the fit saw others disagree, or where the column's name says that it gives the kind of sample.
        """
        required = {}
        usual = {}
        for name, cells in self._labels.items():
            found = tuple(pd.unique(cells[self._is_kept]))
            is_constant = len(found) == 1
            is_telling = len(cells) >= GROUPS.min_usual_results and any(found) and name != _TABLE
            if name in self._deciding:
                required[name] = found
            elif not is_telling or _ABOUT_VALUE.search(words(name)) or self._describes_readings(name):
                continue
            elif KIND.fullmatch(words(name)) or (is_constant and PLACE.fullmatch(words(name))):
                required[name] = tuple(dict.fromkeys((*found, "")))
            elif is_constant:
                usual[name] = found
        return required, usual

    def find_later_split(self, estimates: Array | None = None) -> Split | None:
        """The test with no readings at hand. `estimates` has one for each result, or NaN."""
        tested = np.ones(len(self._values), dtype=bool) if estimates is None else ~np.isnan(estimates)
        of_results = {name: cells for name, cells in self._varying().items() if not self._describes_readings(name)}
        split = self._find_split(of_results, tested, np.empty((len(tested), 0)), estimates)
        if split is None:
            return None
        may_be_plant = estimates is None and all(group.follows_plant for group in split.groups)
        return None if may_be_plant and not self.is_of_places(split) else split

    def is_of_places(self, split: Split) -> bool:
        """Whether the groups are named like sample points, and take turns. Those may well keep to a schedule."""
        cells = self._labels[split.column][self._order]
        take_turns = np.mean(cells[1:] != cells[:-1]) > GROUPS.place_turn_share
        return bool(PLACE.fullmatch(words(split.column)) and take_turns and split.large_labels)

    def error(self, split: Split) -> KmheError:
        for column in self._columns:
            if split.column in column.sheet.frame:
                column.sheet.column(split.column)  # refuses a name that --where could not tell from its twin
        choices = quote_names(list(pd.unique(self._labels[split.column])), SETTINGS.max_listed_choices)
        return KmheError(
            f"{self._source}: the results of '{self._name}' are of several kinds: {_describe(split)}. "
            f"Column '{split.column}' tells them apart: {choices}. Choose one, as in {self._choice(split)}, "
            f"or keep them all with {_keep_all(split.column)}."
        )

    def note(self, split: Split) -> str:
        advice = "give one's table" if split.column == _TABLE else f"choose one, as in {self._choice(split)}"
        return (
            f"{self._source}: the results of '{self._name}' fall into groups that disagree: {_describe(split)}. "
            f"All were used. If they are of several kinds, {advice}."
        )

    def _varying(self) -> dict[str, np.ndarray]:
        varying = {name: cells for name, cells in self._labels.items() if (cells != cells[:1]).any()}
        return {name: cells for name, cells in varying.items() if name not in self._deciding}

    def _find_split(
        self, varying: dict[str, np.ndarray], tested: Mask, features: Array, estimates: Array | None = None
    ) -> Split | None:
        order = self._order[tested[self._order]]
        if len(order) <= GROUPS.min_reference or not varying:
            return None
        estimates = None if estimates is None else estimates[order]
        series = Series(self.times[order], self._values[order], estimates, features[order], self._columns[0].is_dated)
        return find_split(series, {name: cells[order] for name, cells in varying.items()})

    def _is_certain(self, split: Split) -> bool:
        """A name settles only what values cannot: that a place is a kind of its own, and a replicate is not."""
        if split.column == _TABLE or REPLICATE.fullmatch(words(split.column)) or self._describes_readings(split.column):
            return False
        return split.is_sure or self.is_of_places(split)

    def _describes_readings(self, name: str) -> bool:
        """Whether the column stands in the readings' own table, and is filled in their rows as well."""
        column = self._columns[0]
        frame = column.sheet.frame
        if not column.has_readings or name not in frame:
            return False
        return bool(np.max(frame[name].count()) > min(2 * len(column), len(frame) / 2))

    def _choice(self, split: Split) -> str:
        """In the readings' own table, the rows with no label have to stay."""
        keeps_empty = self._columns[0].has_readings and split.largest and not self._describes_readings(split.column)
        return where_option(split.column, f"{split.largest}|" if keeps_empty else split.largest)


def is_settled(name: str, options: ReadingOptions) -> bool:
    """Whether --where or --batch names the column."""
    return any(positions_of(other, [name]) for other in (*options.where, options.batch) if other)


def keep_trained_kind(column: LabColumn, schema: LabSchema, options: ReadingOptions, notes: list[str]) -> LabColumn:
    """For a later table: leave out the results that lack a required label, and name those that lack a usual one."""
    for name, expected in schema.required_labels.get(column.name, {}).items():
        is_new, found = _find_new_labels(column, name, expected, options)
        reason = f"that have {found} in column '{name}', unlike the model's record. {_keep_all(name)} keeps them"
        column = column.leave_out(is_new, reason, notes)
    for name, expected in schema.usual_labels.get(column.name, {}).items():
        is_new, found = _find_new_labels(column, name, (*expected, ""), options)
        if is_new.any():
            notes.append(
                f"{column.sheet.source}: used {is_new.sum()} result(s) of '{column.name}' that have {found} in column "
                f"'{name}', where the model's record had only {quote_names(expected)}. "
                f"If they are of another kind, pass {where_option(name, expected[0])}."
            )
    return column


def _find_new_labels(
    column: LabColumn, name: str, expected: tuple[str, ...], options: ReadingOptions
) -> tuple[Mask, str]:
    """Which results have a label that is not expected, and those labels for a message."""
    frame = column.sheet.frame
    positions = positions_of(name, list(frame.columns))
    if not positions or is_settled(name, options):
        return np.zeros(len(column), dtype=bool), ""
    cells = labels(frame.iloc[column.rows, positions[0]]).to_numpy()
    revisions = [label for label in pd.unique(cells) if revision_rank(label) != UNMARKED]
    is_new = ~_is_among(cells, [*expected, *revisions])
    return is_new, quote_names(list(pd.unique(cells[is_new])), SETTINGS.max_listed_choices)


def _is_among(cells: np.ndarray, choices: list[str]) -> Mask:
    codes, distinct = pd.factorize(cells)
    wanted = set(map(normalize, choices))
    return np.array([normalize(label) in wanted for label in distinct], dtype=bool)[codes]


def _describe(split: Split) -> str:
    parts = []
    for group in split.groups[: SETTINGS.max_listed_choices]:
        direction = "above" if group.offset > 0 else "below"
        parts.append(f"{_quote(group.label)} lies {abs(group.offset):.3g} {direction}")
    place = "" if split.column == _TABLE else f"in column '{split.column}', "
    return f"{place}{' and '.join(parts)} {_quote(split.largest)}"


def _quote(label: str) -> str:
    return quote_names([label]) if label else "an empty cell"


def _keep_all(name: str) -> str:
    return where_option(name, "*")
