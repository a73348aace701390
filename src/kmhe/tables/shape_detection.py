"""Tell a table's shape by where the wanted names are: in its header, in a column, or in its file's name."""

import re
from collections.abc import Sequence
from pathlib import PurePath

import pandas as pd

from kmhe.tables.frames import Table
from kmhe.tables.locations import UNNAMED_SOURCE
from kmhe.tables.long_tables import TAG, named_values, numbers_share, value_columns
from kmhe.tables.names import column_position, drop_repeated_columns, labels, match_names, words
from kmhe.tables.request import Request
from kmhe.tables.settings import SETTINGS
from kmhe.tables.time_columns import choose_time
from kmhe.tables.time_text import holds_times

_POSITIONS = re.compile(r"[-\d, ]+")
_FILE_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|xlsx|parquet|pq))?(\.(gz|bz2|xz))?$", re.I)


def is_wide(head: pd.DataFrame, request: Request) -> bool:
    """Whether the wanted names are those of columns, and not tags in a column."""
    if request.long_columns(head):
        return False
    names = list(head.columns)
    matches = match_names(request.signals, names)
    # A glob may match a column of words by chance, such as the one that holds the tags.
    has_column = any(name in request.signals or not holds_words(head.iloc[:, names.index(name)]) for name in matches)
    if not has_column and not any(map(_POSITIONS.fullmatch, request.signals)):
        return False
    return not (named_values(head) and find_tag_column(head, request, named_only=True))


def given_tag_column(frame: pd.DataFrame, request: Request) -> str | None:
    """The column of tags that --long names, as this table spells it."""
    given = request.long_columns(frame)
    if not given:
        return None
    return str(frame.columns[column_position(frame, given[0])])


def find_tag_column(chunk: pd.DataFrame, request: Request, *, named_only: bool = False) -> str | None:
    """The column that holds most of the wanted names. With `named_only` it must be named like a column of tags."""
    if given := given_tag_column(chunk, request):
        return given
    wants_all = "*" in request.measured  # then every column of words matches, so the name counts first
    scores = {}
    for name, column in chunk.items():
        is_named = bool(TAG.fullmatch(words(name)))
        if not is_named and (named_only or not holds_words(column) or holds_times(column)):
            continue
        tags = list(filter(None, labels(column).unique()))
        if found := match_names(request.signals, tags):
            scores[str(name)] = (is_named and wants_all, len(found), is_named)
    return max(scores, key=scores.__getitem__, default=None)


def remember_tags(chunk: pd.DataFrame, tags: dict[str, None]) -> None:
    """Add some of the chunk's tags to an ordered set, so that an error can say what the table holds."""
    limit = SETTINGS.max_remembered_labels
    for name, column in chunk.items():
        if TAG.fullmatch(words(name)) and len(tags) < limit:
            tags.update(dict.fromkeys(filter(None, labels(column).unique()[:limit])))


def find_single_tag(table: Table, request: Request, tag: str | None = None) -> dict[str, str]:
    """{column of values: tag} if the table holds one signal, which its file is named after. Otherwise empty."""
    tag = tag or tag_in_file_name(table.source, request.signals)
    if not tag or find_tag_column(table.head, request):
        return {}
    head = drop_repeated_columns(table.head)
    values = value_columns(head, choose_time(head, named_values(head)).clock)
    return {values[0]: tag} if len(values) == 1 else {}


def tag_in_file_name(source: str, wanted: Sequence[str]) -> str | None:
    """The file's name if it is wanted, else the longest wanted name among its words, as DO is in plant4_DO.csv."""
    stem = _FILE_SUFFIXES.sub("", PurePath(source).name)
    if source != UNNAMED_SOURCE and match_names(wanted, [stem]):
        return stem
    names = [name.strip() for name in ",".join(wanted).split(",")]
    inside = [name for name in names if words(name) and f" {words(name)} " in f" {words(stem)} "]
    return max(inside, key=len, default=None)


def holds_words(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and bool(column.count()) and numbers_share(column) == 0
