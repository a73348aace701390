"""Wide tables in which each signal has a time column of its own."""

import re
from collections.abc import Sequence

import pandas as pd

from kmhe.tables.names import TIME_NAME, folded, places, words
from kmhe.tables.time_columns import LATER, SAMPLING, holds_times
from kmhe.tables.time_reading import sample_of


def own_columns(frame: pd.DataFrame, signals: Sequence[str]) -> dict[str, tuple[list[int], list[int]]]:
    """For each signal, the places of its time columns and of all its columns. Empty if the signals share one time."""
    names = [str(name) for name in frame.columns]
    found = {signal: places(signal, names)[0] for signal in signals}
    clocks = _clocks(frame, found)
    if len(clocks) < 2:
        return {}
    # In 'DO, time, pH, time' a time follows its value.
    follows = min(found.values()) < clocks[0][0] and max(found.values()) < clocks[-1][0]
    own = {}
    for signal, at in found.items():
        named = [clock for clock in clocks if _is_named_after(names[clock[-1]], signal)]
        side = [clock for clock in clocks if clock[0] > at] if follows else [c for c in clocks if c[0] < at][::-1]
        own[signal] = (named or side or clocks)[0]
    if len({clock[0] for clock in own.values()}) < 2:
        return {}
    edges = sorted({*found.values(), *(at for clock in clocks for at in clock), len(names)})
    return {
        signal: (own[signal], [*own[signal], *range(at, next(edge for edge in edges if edge > at))])
        for signal, at in found.items()
    }


def _rest(name: str, signal: str) -> str:
    return f" {words(name)} ".replace(f" {words(signal)} ", " ", 1).strip()


def _is_named_after(name: str, signal: str) -> bool:
    rest = _rest(name, signal)
    return rest != words(name) and bool(TIME_NAME.fullmatch(rest) or rest in ("t", "ts") or SAMPLING.search(rest))


def _clocks(frame: pd.DataFrame, signals: dict[str, int]) -> list[list[int]]:
    """The places of the columns that could time a signal. A date and the time of day after it make one."""
    clocks: list[list[int]] = []
    for at, (name, column) in enumerate(frame.items()):
        if at in signals.values() or LATER.search(words(name)):
            continue
        is_own = any(_is_named_after(str(name), signal) for signal in signals)
        is_text = holds_times(column)
        is_named = is_own or TIME_NAME.fullmatch(re.sub(r"\.\d+$", "", folded(name)))  # pandas numbers repeated names
        filled = column.iloc[:200].dropna()
        if not (is_text or (is_named and column.dtype.kind in "fiu" and (filled.diff().iloc[1:] > 0).all())):
            continue
        if clocks and clocks[-1] == [at - 1] and is_text and re.match(r"\d\d?:", sample_of(column)[0]):
            clocks[-1].append(at)
        elif is_named or SAMPLING.search(words(name)) or filled.nunique() > len(filled) / 5:
            clocks.append([at])
    return clocks
