"""Read a column or tag under another name, as --rename asks. That joins a tag which was renamed to its new name."""

from collections.abc import Mapping

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.frames import Table
from kmhe.tables.long_tables import TAG
from kmhe.tables.names import labels, normalize, positions_of, quote_names, words
from kmhe.tables.quality import signal_of_quality_column
from kmhe.tables.shape_detection import holds_words, tag_in_file_name


class Renamer:
    """Applies `names`, from old to new, to the tables of one call."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names
        self._found: set[str] = set()  # the old names that some table has

    def apply(self, table: Table) -> Table:
        if not self._names:
            return table
        return Table(self._rename(table.head), map(self._rename, table.rest))

    def tag_of_file(self, source: str) -> str | None:
        """The new name, if a file is named after an old one."""
        old = tag_in_file_name(source, tuple(self._names))
        positions = positions_of(old, list(self._names)) if old else []
        if not positions:
            return None
        old, new = list(self._names.items())[positions[0]]
        self._found.add(old)
        return new

    def check(self, source: str) -> None:
        """Refuse old names that no table has."""
        if absent := [old for old in self._names if old not in self._found]:
            raise KmheError(f"{source}: has no column or tag {quote_names(absent)} for --rename OLD=NEW.")

    def _rename(self, chunk: pd.DataFrame) -> pd.DataFrame:
        chunk = chunk.copy(deep=False)
        for old, new in self._names.items():
            if positions_of(old, list(chunk.columns)):
                self._found.add(old)
                chunk = _rename_signal(chunk, old, new)
        return self._rename_tags(chunk)

    def _rename_tags(self, chunk: pd.DataFrame) -> pd.DataFrame:
        old_names = {normalize(old): old for old in self._names}
        for position, (name, column) in enumerate(chunk.items()):
            if not (TAG.fullmatch(words(name)) or holds_words(column)):
                continue
            tags = labels(column)
            present = {tag: old_names[normalize(tag)] for tag in tags.unique() if normalize(tag) in old_names}
            if present:
                self._found.update(present.values())
                chunk.isetitem(position, tags.replace({tag: self._names[old] for tag, old in present.items()}).array)
        return chunk


def _rename_signal(chunk: pd.DataFrame, old: str, new: str) -> pd.DataFrame:
    """Its columns of quality follow it."""
    for name in map(str, chunk.columns):
        if signal_of_quality_column(name) == words(old):
            suffix = words(name).removeprefix(words(old))
            chunk = _rename_column(chunk, name, new + suffix)
    return _rename_column(chunk, old, new)


def _rename_column(chunk: pd.DataFrame, old: str, new: str) -> pd.DataFrame:
    """Where the table has both names, the old column fills the empty cells of the new."""
    names = list(chunk.columns)
    old_position = positions_of(old, names)[0]
    new_positions = [position for position in positions_of(new, names) if position != old_position]
    units = chunk.attrs.get("units", {})
    old_unit = units.get(names[old_position])
    if not new_positions:
        chunk = chunk.set_axis([*names[:old_position], new, *names[old_position + 1 :]], axis=1)
        if old_unit:
            chunk.attrs["units"] = {**units, new: old_unit}
        return chunk
    new_unit = units.get(names[new_positions[0]])
    if old_unit and new_unit and normalize(old_unit) != normalize(new_unit):
        raise KmheError(
            f"{chunk.attrs.get('source')}: has '{old}' in {old_unit} and '{new}' in {new_unit}. Convert one of them."
        )
    cells = chunk.iloc[:, new_positions[0]].astype(object)
    joined = cells.where(cells.notna(), chunk.iloc[:, old_position].to_numpy())
    chunk.isetitem(new_positions[0], joined.infer_objects().array)
    return chunk.iloc[:, [position for position in range(len(names)) if position != old_position]]
