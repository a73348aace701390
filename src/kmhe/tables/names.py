"""Compare names, and find columns by name, glob or position."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.settings import SETTINGS

Wanted = str | int | Sequence[str | int]  # names, globs, positions from 1 or ranges; one text may list several

TIME_NAME = re.compile(
    r"((sample|local|utc)[ _]?)?(date[ _/&-]*time|time[ _]?stamp|date|time"
    r"|datum|(uhr)?zeit|zeitstempel|fecha|hora|heure)"
    r"([ _](utc|local|s|sec|min|h|hours|d|days)| ?[\[(].*[\])])?"
)
_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=[A-Z][a-z]{2})")


def normalize(name: object) -> str:
    """A name in lower case, with single spaces and no padding."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\u200b", "")
    return " ".join(text.casefold().split())


@lru_cache(maxsize=20_000)
def words(name: object) -> str:
    """A name as words in lower case: 'SampleDate_UTC' is 'sample date utc'."""
    spaced = _CAMEL_CASE_BREAK.sub(" ", str(name))
    return " ".join(re.findall(r"[^\W_]+", normalize(spaced)))


def is_time_name(name: object) -> bool:
    return TIME_NAME.fullmatch(normalize(name)) is not None


def labels(column: pd.Series) -> pd.Series:
    """Cells that name something, as text: 3.0 is '3', and a missing one is ''."""
    codes, distinct = pd.factorize(column)
    texts = [_label(cell) for cell in distinct.tolist()]
    cells = pd.array([*texts, ""], dtype=object).take(codes)  # a missing cell has the code -1
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)


def _label(cell: object) -> str:
    return f"{float(cell):.15g}" if isinstance(cell, float | bool) else str(cell).strip()


def drop_repeated_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with only the first column of each name."""
    return frame.loc[:, ~frame.columns.duplicated()]


def positions_of(name: object, available: Sequence[object]) -> list[int]:
    """Where `name` is in `available`. An exact match goes before one in another case, padding or spacing."""
    for simplify in (str, _strip, normalize, _with_underscores):
        wanted = simplify(name)
        found = [position for position, candidate in enumerate(available) if simplify(candidate) == wanted]
        if found:
            return found
    return []


def _strip(name: object) -> str:
    return str(name).strip()


def _with_underscores(name: object) -> str:
    return re.sub(r"[ _]+", "_", normalize(name))


def position_of(name: object, available: Sequence[object], source: str) -> int:
    """Like `positions_of`, but refuses a name that is absent or repeated."""
    found = positions_of(name, available)
    if not found:
        raise no_column_error([name], available, source)
    if len(found) > 1:
        numbers = " and ".join(str(position + 1) for position in found)
        raise KmheError(f"{source}: columns {numbers} are all named '{name}'. Rename or remove all but one.")
    return found[0]


def column_position(frame: pd.DataFrame, name: object) -> int:
    """`position_of` among a frame's columns."""
    return position_of(name, list(frame.columns), source_of(frame))


def quote_names(names: Sequence[object], most: int = SETTINGS.max_listed_names) -> str:
    """Names for a message, such as `'a', 'b' and 3 more`."""
    quoted = ", ".join(map(quote, names[:most]))
    return f"{quoted} and {len(names) - most} more" if len(names) > most else quoted


def quote(cell: object) -> str:
    return repr(str(cell)[: SETTINGS.max_quoted_characters])


def no_column_error(names: Sequence[object], available: Sequence[object], source: str) -> KmheError:
    start = f"{source}: has no column {quote_names(names)}."
    numbered = [str(position + 1) for position in range(len(available))]
    if available and list(map(str, available)) == numbered:
        return KmheError(f"{start} It has no header, only columns 1 to {len(available)}.")
    hint = _suggestion(names[0], available) if len(names) == 1 else ""
    return KmheError(f"{start}{hint} Its columns are {quote_names(available, SETTINGS.max_listed_columns)}.")


def _suggestion(name: object, available: Sequence[object]) -> str:
    others = {normalize(other): other for other in available if normalize(other) != normalize(name)}
    close = difflib.get_close_matches(normalize(name), others, n=1, cutoff=SETTINGS.suggestion_similarity)
    return f" Did you mean '{others[close[0]]}'?" if close else ""


def match_names(wanted: Wanted, available: Sequence[str]) -> list[str]:
    """The names in `available` that match a name or glob in `wanted`. It takes no positions, and refuses nothing."""
    found: list[str] = []
    for item in _items(wanted):
        if positions := positions_of(item, available):
            found += [available[position] for position in positions]
        elif (parts := _split_list(item)) is not None:
            found += match_names(parts, available)
        else:
            found += _glob(item, available)
    return list(dict.fromkeys(found))


def select(wanted: Wanted, available: Sequence[str], source: str, *, skip: Sequence[str] = ()) -> tuple[str, ...]:
    """Resolve names, globs, positions from 1 and ranges such as 2-5. Globs pass over the names in `skip`."""
    chosen: list[str] = []
    for item in _items(wanted):
        text = item.strip()
        if positions_of(item, available):
            chosen.append(available[position_of(item, available, source)])
        elif (parts := _split_list(item)) is not None:
            chosen += select(parts, available, source, skip=skip)
        elif span := re.fullmatch(r"(\d+)(?:-(\d+))?", text):
            first = int(span[1])
            last = int(span[2] or span[1])
            if not 1 <= first <= last <= len(available):
                raise KmheError(f"{source}: has no column {text}. Positions run from 1 to {len(available)}.")
            chosen += available[first - 1 : last]
        elif matches := _glob(text, [name for name in available if name not in skip]):
            chosen += matches
        elif text:
            raise no_column_error([item], available, source)
    return tuple(dict.fromkeys(chosen))


def _items(wanted: Wanted) -> list[str]:
    return [str(wanted)] if isinstance(wanted, str | int) else list(map(str, wanted))


def _split_list(item: str) -> list[str] | None:
    """The parts of a text such as `a,"b,c"`, or None if it is no list."""
    if "," not in item:
        return None
    parts = next(csv.reader([item.strip()], skipinitialspace=True))
    return None if parts == [item.strip()] else [part for part in parts if part.strip()]


def _glob(pattern: str, available: Sequence[str]) -> list[str]:
    return [name for name in available if fnmatchcase(normalize(name), normalize(pattern))]
