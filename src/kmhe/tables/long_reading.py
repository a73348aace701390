"""Read a long table, chunk by chunk, into a sheet for each wanted tag. Of other tags only the names are kept."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.frames import read_cell_units
from kmhe.tables.locations import UNNAMED_SOURCE, source_of
from kmhe.tables.long_tables import LongColumns, find_long_columns
from kmhe.tables.names import drop_repeated_columns, labels, match_names, normalize, positions_of, words
from kmhe.tables.near_tags import NearTags
from kmhe.tables.quality import QualityFilter
from kmhe.tables.request import Request
from kmhe.tables.settings import SETTINGS
from kmhe.tables.sheets import RUN, Sheet
from kmhe.tables.stamps import ParsedTimes, concat_times
from kmhe.tables.time_candidates import Clock
from kmhe.tables.time_reader import TimeReader

ClockFinder = Callable[[pd.DataFrame, Sequence[str], bool], Clock]  # from the rows, the columns taken, and is_lab


class LongTableReader:
    """`unwanted` are tags from chunks that were passed over. The first wanted rows decide the columns' roles."""

    def __init__(
        self,
        tag_column: str,
        unwanted: Iterable[str],
        request: Request,
        clock_of: ClockFinder,
        quality: QualityFilter,
        times: TimeReader,
    ) -> None:
        self.source = ""
        self.tags = TagSpellings(request.signals, unwanted)
        self.rows: TagRows | None = None  # None until a wanted tag has come
        self.unfinished: list[Sheet] = []  # from a last line that may be half-written
        self._tag_column = tag_column
        self._request = request
        self._clock_of = clock_of
        self._quality = quality
        self._time_reader = times
        self._near_tags = NearTags(request.states)

    def add(self, chunk: pd.DataFrame) -> None:
        self.source = source_of(chunk)
        written = labels(chunk[self._tag_column])
        tags = self.tags.unify(written)
        if self._request.states and not chunk.attrs.get("unfinished"):
            self._near_tags.add(chunk, written.where(tags.isna().to_numpy()))
        rows = chunk[tags.notna().to_numpy()]
        tags = tags.dropna()
        if not len(rows):
            return
        states = [tag for tag in tags.unique() if match_names(self._request.states, [tag])]
        batch = self._request.options.batch
        batch_columns = [name for name in rows if batch and positions_of(batch, [name])]
        if self.rows is None:
            is_lab = 2 * len(states) > tags.nunique()
            columns = self._find_columns(rows, batch_columns, is_lab)
            self.rows = TagRows(columns, self._quality, self._time_reader, self._near_tags)
        if not chunk.attrs.get("unfinished"):
            self.rows.add(rows, tags, states, batch_columns)
            return
        with suppress(KmheError):  # What a half-written line holds must not be counted or remembered.
            last_line = TagRows(self.rows.columns, deepcopy(self._quality), deepcopy(self._time_reader), NearTags(()))
            last_line.add(rows, tags, states, batch_columns)
            self.unfinished += last_line.take_sheets()

    def _find_columns(self, rows: pd.DataFrame, batch_columns: list[str], is_lab: bool) -> LongColumns:
        filter_columns = match_names(list(self._request.options.where), list(rows.columns))
        return find_long_columns(
            rows,
            self._tag_column,
            given=self._request.long_columns(rows),
            taken=[*batch_columns, *filter_columns],
            clock_of=lambda taken: self._clock_of(rows, taken, is_lab),
            known_quality=self._quality.known_columns(rows),
        )


class TagSpellings:
    """The tags seen so far. A wanted tag goes by its first spelling, whatever its case in later rows."""

    def __init__(self, wanted: Sequence[str], unwanted: Iterable[str]) -> None:
        self._wanted = wanted
        self._name_of: dict[str, str | None] = dict.fromkeys(unwanted)  # None for a tag that is not wanted
        self._first_spellings: dict[str, str] = {}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name or tag for tag, name in self._name_of.items() if tag))

    def unify(self, tags: pd.Series) -> pd.Series:
        """The tags in their first spelling, and missing where they are not wanted."""
        for tag in tags.unique():
            if tag not in self._name_of:
                self._name_of[tag] = self._first_spelling(tag)
        return tags.map(self._name_of)

    def _first_spelling(self, tag: str) -> str | None:
        if not tag or not match_names(self._wanted, [tag]):
            return None
        case_matters = list(map(normalize, self._wanted)).count(normalize(tag)) > 1  # as for CO and Co
        return self._first_spellings.setdefault(tag if case_matters else normalize(tag), tag)


class TagRows:
    """Collects each tag's rows, with the values in a column that is named after the tag."""

    def __init__(self, columns: LongColumns, quality: QualityFilter, times: TimeReader, near_tags: NearTags) -> None:
        self.columns = columns
        self._time_reader = times
        self._quality = quality
        self._near_tags = near_tags
        self._states: set[str] = set()
        self._frames: dict[str, list[pd.DataFrame]] = {}
        self._times: dict[str, list[ParsedTimes]] = {}
        self._lines: list[str] = []
        self._attrs: dict[str, Any] = {}

    def add(self, rows: pd.DataFrame, tags: pd.Series, states: Sequence[str], batch_columns: Sequence[str]) -> None:
        """The rows of `states` keep every column. To save memory, the others keep only those that hold labels."""
        rows = drop_repeated_columns(rows)
        times = self._time_reader.read(rows, self.columns.clock)
        assert times is not None
        values = self._good_values(rows)
        self._attrs = dict(rows.attrs)
        self._states.update(states)
        self._lines.append(rows.attrs.get("lines", ""))
        others = rows.drop(columns=[self.columns.tag, *self.columns.values])
        others.attrs = {}
        kept = [name for name, column in others.items() if name in batch_columns or self._holds_labels(column)]
        for tag, positions in tags.groupby(tags.to_numpy(), sort=False).indices.items():
            part = others if tag in states else others[kept]
            part = part.iloc[positions].drop(columns=tag, errors="ignore")
            part.insert(0, tag, values.iloc[positions].infer_objects().array)
            self._frames.setdefault(tag, []).append(part)
            self._times.setdefault(tag, []).append(times._replace(values=times.values[:, positions]))

    def _good_values(self, rows: pd.DataFrame) -> pd.Series:
        first, *others = self.columns.values
        values = rows[first]
        for name in others:
            values = values.where(values.notna(), rows[name])
        for name in self.columns.quality:
            values = values.mask(self._quality.find_bad_rows(source_of(rows), rows[name]))
        return values

    def _holds_labels(self, column: pd.Series) -> bool:
        """Whether the column could name a run, a place or a unit."""
        if RUN.fullmatch(words(column.name)):
            return True
        has_role = column.name in (*self.columns.clock, *self.columns.quality)
        return not has_role and column.nunique() <= SETTINGS.max_labels

    def take_sheets(self) -> list[Sheet]:
        """A sheet for each tag. Each tag's chunks are released as its sheet is made."""
        attrs = dict(self._attrs)
        if "lines" in attrs:
            attrs["lines"] = "".join(self._lines)
        sheets = []
        for tag in list(self._frames):
            frame = pd.concat(self._frames.pop(tag))
            frame.attrs = attrs | {"units": {tag: attrs.get("units", {}).get(self.columns.values[0])}}
            read_cell_units(frame, ())
            times = concat_times(self._times.pop(tag), source_of(frame))
            sheets.append(Sheet(frame, (tag,), self.columns.clock, times, apart=True))
        frames = {sheet.signals[0]: sheet.frame for sheet in sheets}
        notes = tuple(self._near_tags.notes(str(attrs.get("source", UNNAMED_SOURCE)), self.columns.clock, frames))
        return [replace(sheet, lab_notes=notes) if sheet.signals[0] in self._states else sheet for sheet in sheets]
