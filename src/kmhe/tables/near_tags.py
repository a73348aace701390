"""Count the rows of a long table whose tag is spelled nearly like a state's.

They are not used: 'Cl-' is not 'Cl'. A tag is named if only punctuation or a unit in brackets sets it apart. One with
other letters, such as 'sCOD' beside 'COD', is named only if it comes at times at which the state has no result, since
another analysis of the same samples shares their times.
"""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from kmhe.tables.names import drop_repeated_columns, normalize
from kmhe.tables.settings import SETTINGS

_BRACKETS = re.compile(r"[\[(].*?[\])]")


class NearTags:
    def __init__(self, states: Sequence[str]) -> None:
        self._states = [name.strip() for name in ",".join(states).split(",") if _letters(name)]
        self._state_of: dict[str, str | None] = {}  # by tag that is not wanted
        self._rows: dict[str, list[pd.DataFrame]] = {}  # likewise

    def add(self, chunk: pd.DataFrame, unwanted: pd.Series) -> None:
        """`unwanted` has the tag of each row of the chunk, and is missing where that is wanted."""
        for tag in unwanted.dropna().unique():
            if tag not in self._state_of:
                self._state_of[tag] = next((state for state in self._states if _is_near(tag, state)), None)
            if self._state_of[tag]:
                self._rows.setdefault(tag, []).append(drop_repeated_columns(chunk[(unwanted == tag).to_numpy()]))

    def notes(self, source: str, clock: Sequence[str], frames: dict[str, pd.DataFrame]) -> list[str]:
        """`frames` has the rows of each wanted tag, and `clock` names their time columns."""
        by_name = {normalize(tag): frame for tag, frame in frames.items()}
        notes = []
        for tag, parts in self._rows.items():
            state = str(self._state_of[tag])
            rows = pd.concat(parts)
            own = by_name.get(normalize(state))
            has_times = own is not None and set(clock) <= set(own.columns)
            if _letters(tag) != _letters(state) and has_times and _share_times(rows, own, clock):
                continue
            notes.append(
                f"{source}: left out {len(rows)} result(s) named '{tag}'. "
                f"If they are of '{state}', pass --rename {f'{tag}={state}'!r}."
            )
        return notes


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", normalize(name)))


def _is_near(tag: str, state: str) -> bool:
    """Tags with other digits, such as NO2 and NO3, are never near."""
    first = _letters(tag)
    second = _letters(state)
    if re.findall(r"\d+", first) != re.findall(r"\d+", second):
        return False
    is_transposed = len(first) > 3 and sorted(first) == sorted(second)
    return is_transposed or SequenceMatcher(None, first, second).ratio() >= SETTINGS.suggestion_similarity


def _share_times(rows: pd.DataFrame, others: pd.DataFrame, clock: Sequence[str]) -> bool:
    """Whether most of the rows have the time of one of the others."""
    first, second = (
        pd.util.hash_pandas_object(frame[list(clock)].astype(str), index=False) for frame in (rows, others)
    )
    return bool(2 * np.isin(first, second).sum() > len(first))
