"""Columns that say how good a value is. A value with a bad mark counts as missing."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.tables.locations import source_of
from kmhe.tables.names import labels, normalize, position_of, quote_names, words
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import MISSING_WORDS, NOT_DETECTED

_QUALITY_WORDS = r"quality|qualit[äaé]t?|qual|qc|qa|q|validity|valid|good|questionable|bad|dataintegrity"
QUALITY_NAME = re.compile(rf"(.* )?({_QUALITY_WORDS}|status|state|flags?)( (code|id|flag|detail|text))?")
_OF_SIGNAL = re.compile(rf"(?P<signal>.+?) (?P<word>{_QUALITY_WORDS}|status|flag)( code| flag)?")
_OF_ROW = re.compile("(data )?quality|status")

_GOOD = re.compile(r"good.*|ok(ay)?|valid|normal|g|gut|pass(ed)?|approved|accepted|final|provisional|a|p|yes|y|raw")
_BAD = re.compile(
    r"(bad|uncertain|invalid|fail|reject|suspect|cancel|void|calib|maint|stale|schlecht|not ).*|b|no|poor"
)
_UNMISTAKABLE = re.compile(r"192$|good|bad|ok$|uncert")  # at the start of a mark
_LIMIT = re.compile(r"[<>≤≥=]=?|u|j")  # a lab's qualifiers, which do not make a value bad
_CODE = re.compile(r"-?\d{1,12}")
_OPC_GOOD = range(192, 256)
_OPC_UA_UNCERTAIN = 2**30  # the lowest status code that is not good


def quality_columns(frame: pd.DataFrame, taken: Sequence[str]) -> tuple[str, ...]:
    """The columns of quality in a table with one column of values, by their names or their content."""
    found = []
    for name, column in frame.items():
        if name in taken:
            continue
        if (QUALITY_NAME.fullmatch(words(name)) and _has_few_marks(column)) or _holds_known_marks(column):
            found.append(str(name))
    return tuple(found)


def quality_by_signal(frame: pd.DataFrame, signals: Sequence[str], taken: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """In a wide table, each signal's column such as 'DO quality', or else the one for the whole row."""
    own = {}
    of_row: tuple[str, ...] = ()
    for position, name in enumerate(frame.columns):
        if not QUALITY_NAME.fullmatch(words(name)) or name in taken:
            continue
        column = frame.iloc[:, position]
        if not _has_few_marks(column):
            continue
        is_clear = _holds_known_marks(column)
        if is_clear and _OF_ROW.fullmatch(words(name)):
            of_row = (str(name),)
        match = _OF_SIGNAL.fullmatch(words(name))
        # 'pump status' may well say whether the pump runs, so it has to hold marks of quality.
        if match and (is_clear or match["word"] not in ("status", "q")):
            own[match["signal"]] = (str(name),)
    return {signal: own.get(words(signal), of_row) for signal in signals}


def _holds_known_marks(column: pd.Series) -> bool:
    """Whether most cells are OPC's code for good, or words such as Good and Bad."""
    counts = labels(column.iloc[: SETTINGS.label_sample_rows]).map(normalize).value_counts()
    known = [mark for mark in counts.index if _UNMISTAKABLE.match(mark)]
    filled = counts.drop("", errors="ignore").sum()
    return len(counts) <= SETTINGS.max_status_words and 2 * counts[known].sum() > filled


def _has_few_marks(column: pd.Series) -> bool:
    """A flow named Q, or a product's quality, takes more values than marks do."""
    cells = column.iloc[: SETTINGS.label_sample_rows].dropna()
    has_fractions = cells.dtype.kind == "f" and (cells % 1).any()
    return cells.nunique() <= SETTINGS.max_quality_marks and not has_fractions


class QualityMarks:
    """Tells bad marks from good ones in one column, over all its chunks.

    `good` lists the good marks if the user has named them, and `code_counts` carries on from earlier calls.
    """

    def __init__(self, good: Sequence[str], code_counts: dict[str, int] | None) -> None:
        self.code_counts = Counter(code_counts or {})  # how often each numeric code has come
        self._good = {normalize(mark) for mark in good}
        self._bad_counts: Counter[str] = Counter()
        self._unknown: set[str] = set()
        self._guessed_good = ""

    def find_bad_rows(self, column: pd.Series) -> np.ndarray:
        mark_of_row, spellings = pd.factorize(labels(column))
        counts = np.bincount(mark_of_row, minlength=len(spellings)).tolist()
        marks = [normalize(spelling) for spelling in spellings]
        self.code_counts.update({mark: n for mark, n in zip(marks, counts, strict=True) if _CODE.fullmatch(mark)})
        self.code_counts = Counter(dict(self.code_counts.most_common(SETTINGS.max_quality_codes)))
        is_bad = np.array([self._is_bad(mark, words(column.name)) for mark in marks], dtype=bool)
        self._bad_counts.update({spellings[index]: counts[index] for index in np.flatnonzero(is_bad)})
        return is_bad[mark_of_row]

    def _is_bad(self, mark: str, column_name: str) -> bool:
        if _LIMIT.fullmatch(mark) or mark in NOT_DETECTED:
            return False
        if self._good:
            return bool(mark) and mark not in self._good
        if not mark:
            return self._has_opc_codes()
        return self._is_bad_code(mark, column_name) if _CODE.fullmatch(mark) else self._is_bad_word(mark)

    def _has_opc_codes(self) -> bool:
        return any(int(code) in _OPC_GOOD for code in self.code_counts)

    def _is_bad_word(self, word: str) -> bool:
        if _BAD.fullmatch(word) or (word in MISSING_WORDS and word not in ("-", "none", "null")):
            return True
        if not _GOOD.fullmatch(word) and len(self._unknown) < SETTINGS.max_listed_names:
            self._unknown.add(word)
        return False

    def _is_bad_code(self, code: str, column_name: str) -> bool:
        if self._has_opc_codes():
            return int(code) not in _OPC_GOOD
        if any(abs(int(other)) >= _OPC_UA_UNCERTAIN for other in self.code_counts):
            return abs(int(code)) >= _OPC_UA_UNCERTAIN
        if re.search(r"\b(good|valid|ok)\b", column_name):
            return code == "0"
        if re.search(r"\b(questionable|bad)\b", column_name):
            return code != "0"
        self._guessed_good = self.code_counts.most_common(1)[0][0]  # historians differ on whether 0 or 1 is good
        return code != self._guessed_good

    def notes(self, source: str) -> list[str]:
        notes = []
        if self._bad_counts:
            marks = quote_names(list(self._bad_counts))
            note = f"{source}: {self._bad_counts.total()} value(s) count as missing, for the quality {marks}."
            if self._guessed_good:
                note += f" The usual code, {self._guessed_good}, was taken for good; name others with --good."
            notes.append(note)
        if self._unknown:
            notes.append(
                f"{source}: values of the quality {quote_names(sorted(self._unknown))} were used. "
                "If they are bad, name the good marks with --good."
            )
        return notes


class QualityFilter:
    """Applies the columns of quality in all the tables of one call, and remembers what each held."""

    def __init__(self, good: Sequence[str]) -> None:
        self.good = good
        self.code_counts: dict[str, dict[str, int]] = {}  # by column name, from earlier calls until `finish`
        self.columns: dict[tuple[str, str], QualityMarks] = {}  # by source and column name

    def find_bad_rows(self, source: str, column: pd.Series) -> np.ndarray:
        name = str(column.name)
        if (source, name) not in self.columns:
            self.columns[source, name] = QualityMarks(self.good, self.code_counts.get(name))
        return self.columns[source, name].find_bad_rows(column)

    def mask_bad_values(self, frame: pd.DataFrame, quality: dict[str, tuple[str, ...]]) -> pd.DataFrame:
        """The frame with NaN for the bad values. `quality` gives each signal's columns of quality."""
        names = list(frame.columns)
        source = source_of(frame)
        bad_rows: dict[str, np.ndarray] = {}  # so that a column for several signals is counted once
        for signal, columns in quality.items():
            for name in columns:
                position = position_of(signal, names, source)
                if name not in bad_rows:
                    bad_rows[name] = self.find_bad_rows(source, frame.iloc[:, names.index(name)])
                if bad_rows[name].any():
                    frame = frame.copy(deep=False)
                    frame.isetitem(position, frame.iloc[:, position].mask(bad_rows[name]).array)
        return frame

    def finish(self) -> list[str]:
        """Bring `code_counts` up to date, and return the notes on all columns."""
        notes = []
        for (source, name), marks in self.columns.items():
            self.code_counts[name] = dict(marks.code_counts)
            notes += marks.notes(f"{source}, column '{name}'")
        return notes
