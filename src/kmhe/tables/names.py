"""Find columns by name, glob or position."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

import pandas as pd

from kmhe.errors import KmheError

Wanted = str | int | Sequence[str | int]


def folded(name: object) -> str:
    """A name without its case and padding."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").casefold().split())


@lru_cache(maxsize=20_000)
def words(name: object) -> str:
    """A name as words in lower case: 'SampleDate_UTC' is 'sample date utc'."""
    return " ".join(
        re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=[A-Z][a-z]{2})", " ", str(name))))
    )


def labels(column: pd.Series) -> pd.Series:
    """Cells that name something, as text: 3.0 is '3', and a missing one is ''."""
    codes, distinct = pd.factorize(column)
    texts = [
        f"{float(cell):.15g}" if isinstance(cell, float | bool) else str(cell).strip() for cell in distinct.tolist()
    ]
    return pd.Series(
        pd.array([*texts, ""], dtype=object).take(codes), index=column.index, name=column.name, dtype=object
    )


def _loose(name: object) -> str:
    return re.sub(r"[ _]+", "_", folded(name))


def places(name: object, available: Sequence[object]) -> list[int]:
    """Where `name` is: spelled exactly if it is, otherwise in another case or padding."""
    for spell in (str, lambda text: str(text).strip(), folded, _loose):
        wanted = spell(name)
        if found := [place for place, candidate in enumerate(available) if spell(candidate) == wanted]:
            return found
    return []


def place_of(name: object, available: Sequence[object], source: str) -> int:
    found = places(name, available)
    if not found:
        raise unknown([name], available, source)
    if len(found) > 1:
        where = " and ".join(str(place + 1) for place in found)
        raise KmheError(f"{source}: columns {where} are all named '{name}'. Rename or remove all but one.")
    return found[0]


def listed(names: Sequence[object], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + more


def unknown(names: Sequence[object], available: Sequence[object], source: str) -> KmheError:
    known = {folded(name): name for name in available if folded(name) not in map(folded, names)}
    close = difflib.get_close_matches(folded(names[0]), known, n=1, cutoff=0.8)
    hint = f" Did you mean '{known[close[0]]}'?" if close and len(names) == 1 else ""
    if available and [str(name) for name in available] == [str(place + 1) for place in range(len(available))]:
        return KmheError(
            f"{source}: has no column {listed(names)}. It has no header, only columns 1 to {len(available)}."
        )
    return KmheError(f"{source}: has no column {listed(names)}.{hint} Its columns are {listed(available, 30)}.")


def matching(wanted: Wanted, available: Sequence[str]) -> list[str]:
    """Those of `available` that a name or a glob in `wanted` stands for. It takes no positions, and refuses nothing."""
    found: list[str] = []
    for item in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        if named := places(item, available):
            found += [available[place] for place in named]
        elif "," in item and (parts := next(csv.reader([item.strip()], skipinitialspace=True))) != [item.strip()]:
            found += matching([part for part in parts if part.strip()], available)
        else:
            found += [name for name in available if fnmatchcase(folded(name), folded(item))]
    return list(dict.fromkeys(found))


def select(wanted: Wanted, available: Sequence[str], source: str, *, skip: Sequence[str] = ()) -> tuple[str, ...]:
    """Resolve names, globs, positions from 1 and ranges such as 2-5. Globs pass over the names in `skip`."""
    chosen: list[str] = []
    for item in [wanted] if isinstance(wanted, str | int) else wanted:
        text = str(item).strip()
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
        if places(item, available):
            chosen.append(available[place_of(item, available, source)])
        elif "," in text and (parts := next(csv.reader([text], skipinitialspace=True))) != [text]:
            chosen += select([part for part in parts if part.strip()], available, source, skip=skip)
        elif span:
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last <= len(available):
                raise KmheError(f"{source}: has no column {text}. Positions run from 1 to {len(available)}.")
            chosen += available[first - 1 : last]
        elif matches := [name for name in available if name not in skip and fnmatchcase(folded(name), folded(text))]:
            chosen += matches
        elif text:
            raise unknown([item], available, source)
    return tuple(dict.fromkeys(chosen))
