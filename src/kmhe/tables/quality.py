"""Columns that say how good a value is. A value with a bad mark counts as missing."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from kmhe.tables.locations import source_of
from kmhe.tables.names import labels, normalize, position_of, quote_names, words
from kmhe.tables.quality_codes import CODE, OPC, describe_scheme, guess_scheme, is_good_code, next_scheme
from kmhe.tables.revision_words import UNMARKED, revision_rank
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


def quality_columns(frame: pd.DataFrame, taken: Sequence[str], known: Collection[str] = ()) -> tuple[str, ...]:
    """The columns of quality in a table with one column of values: the `known` ones, and others by name or content."""
    found = []
    for name, column in frame.items():
        if name in taken:
            continue
        is_named = QUALITY_NAME.fullmatch(words(name))
        if name in known or (is_named and _has_few_marks(column)) or _holds_known_marks(column):
            found.append(str(name))
    return tuple(found)


def quality_by_signal(
    frame: pd.DataFrame, signals: Sequence[str], taken: Sequence[str], known: Collection[str] = ()
) -> dict[str, tuple[str, ...]]:
    """In a wide table, each signal's column such as 'DO quality', or else the one for the whole row.

    `known` names columns, normalised, that count as ones of quality whatever they hold.
    """
    own = {}
    of_row: tuple[str, ...] = ()
    for position, name in enumerate(frame.columns):
        if not QUALITY_NAME.fullmatch(words(name)) or name in taken:
            continue
        column = frame.iloc[:, position]
        is_known = normalize(name) in known
        if not is_known and not _has_few_marks(column):
            continue
        is_clear = is_known or _holds_known_marks(column)
        if is_clear and _OF_ROW.fullmatch(words(name)):
            of_row = (str(name),)
        match = _OF_SIGNAL.fullmatch(words(name))
        # 'pump status' may well say whether the pump runs, so it has to hold marks of quality.
        if match and (is_clear or match["word"] not in ("status", "q")):
            own[match["signal"]] = (str(name),)
    return {signal: own.get(words(signal), of_row) for signal in signals}


def signal_of_quality_column(name: str) -> str | None:
    """The `words` of the signal that a column such as 'DO quality' is about."""
    match = _OF_SIGNAL.fullmatch(words(name))
    return match["signal"] if match else None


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

    Args:
        name: The column's.
        good: The good marks, if the user has named them.
        scheme: Its good codes as far as they are known, for a table that is read by a schema. Then no row is judged by
            a later one. If None, they are guessed from the counts of all codes so far.
        code_counts: Those counts, from earlier calls.
    """

    def __init__(self, name: str, good: Sequence[str], scheme: str | None, code_counts: dict[str, int] | None) -> None:
        self.scheme = scheme or ""
        self.code_counts = Counter(code_counts or {})
        self._words = words(name)
        self._good = {normalize(mark) for mark in good}
        self._is_causal = scheme is not None
        self._first_guess = ""  # the scheme that a first code gave, where none was known
        self._bad_counts: Counter[str] = Counter()
        self._unknown: set[str] = set()

    def find_bad_rows(self, column: pd.Series) -> np.ndarray:
        mark_of_row, spellings = pd.factorize(labels(column))
        marks = [normalize(spelling) for spelling in spellings]
        schemes = self._follow_codes(marks, mark_of_row) if self._is_causal else self._count_codes(marks, mark_of_row)
        is_bad = np.zeros(len(column), dtype=bool)
        for first_row, scheme in schemes.items():
            is_bad_mark = np.array([self._is_bad(mark, scheme) for mark in marks], dtype=bool)
            is_bad[first_row:] = is_bad_mark[mark_of_row[first_row:]]
        counts = np.bincount(mark_of_row[is_bad], minlength=len(marks))
        self._bad_counts.update({spellings[index]: int(counts[index]) for index in np.flatnonzero(counts)})
        return is_bad

    def _count_codes(self, marks: list[str], mark_of_row: np.ndarray) -> dict[int, str]:
        """The scheme for all rows, as {0: scheme}."""
        counts = np.bincount(mark_of_row, minlength=len(marks)).tolist()
        self.code_counts.update({mark: n for mark, n in zip(marks, counts, strict=True) if CODE.fullmatch(mark)})
        self.code_counts = Counter(dict(self.code_counts.most_common(SETTINGS.max_quality_codes)))
        self.scheme = guess_scheme(self.code_counts, self._words)
        return {0: self.scheme}

    def _follow_codes(self, marks: list[str], mark_of_row: np.ndarray) -> dict[int, str]:
        """Each scheme, by the row from which it holds. The marks are in the order in which they first come."""
        schemes = {0: self.scheme}
        for index, mark in enumerate(marks):
            scheme = next_scheme(self.scheme, mark, self._words) if CODE.fullmatch(mark) else self.scheme
            if scheme != self.scheme:
                self._first_guess = self._first_guess if self.scheme else scheme
                self.scheme = scheme
                schemes[int(np.argmax(mark_of_row == index))] = scheme
        return schemes

    def _is_bad(self, mark: str, scheme: str) -> bool:
        if _LIMIT.fullmatch(mark) or mark in NOT_DETECTED:
            return False
        if self._good:
            return bool(mark) and mark not in self._good
        if not mark:
            return scheme == OPC
        return not is_good_code(mark, scheme) if CODE.fullmatch(mark) else self._is_bad_word(mark)

    def _is_bad_word(self, word: str) -> bool:
        if _BAD.fullmatch(word) or (word in MISSING_WORDS and word not in ("-", "none", "null")):
            return True
        is_known = _GOOD.fullmatch(word) or revision_rank(word) != UNMARKED
        if not is_known and len(self._unknown) < SETTINGS.max_listed_names:
            self._unknown.add(word)
        return False

    def notes(self, source: str) -> list[str]:
        notes = []
        if self._bad_counts:
            marks = quote_names(list(self._bad_counts))
            count = self._bad_counts.total()
            notes.append(f"{source}: {count} value(s) count as missing, for the quality {marks}.{self._explain()}")
        if CODE.fullmatch(self._first_guess) and not self._good:
            until = f" until codes of {describe_scheme(OPC)}, came" if self.scheme == OPC else ""
            notes.append(
                f"{source}: the model's record had no such codes, so the first, {self._first_guess}, "
                f"was taken for good{until}. Name the good ones with --good."
            )
        if self._unknown:
            notes.append(
                f"{source}: values of the quality {quote_names(sorted(self._unknown))} were used. "
                "If they are bad, name the good marks with --good."
            )
        return notes

    def _explain(self) -> str:
        """Why a single code counts as the good one."""
        if self._good or self._first_guess or not CODE.fullmatch(self.scheme):
            return ""
        if self._is_causal:
            return f" Only {self.scheme} is good, as in earlier tables; name others with --good."
        return f" The usual code, {self.scheme}, was taken for good; name others with --good."


class QualityFilter:
    """Applies the columns of quality in all the tables of one call, and remembers what each held.

    `schemes` gives the known columns and their good codes, by normalised name. It is None without a schema.
    """

    def __init__(self, good: Sequence[str], schemes: Mapping[str, str] | None = None) -> None:
        self.good = good
        self.schemes = None if schemes is None else dict(schemes)
        self.code_counts: dict[str, dict[str, int]] = {}  # by column name, from earlier calls until `finish`
        self.columns: dict[tuple[str, str], QualityMarks] = {}  # by source and column name

    def known_columns(self, frame: pd.DataFrame) -> list[str]:
        return [str(name) for name in frame.columns if normalize(name) in (self.schemes or ())]

    def schemes_in(self, sources: Collection[str]) -> dict[str, str]:
        """What the columns of these tables have shown, in the form of `schemes`."""
        found: dict[str, str] = {}
        for (source, name), marks in self.columns.items():
            if source in sources:
                found[normalize(name)] = found.get(normalize(name)) or marks.scheme
        return found

    def find_bad_rows(self, source: str, column: pd.Series) -> np.ndarray:
        name = str(column.name)
        if (source, name) not in self.columns:
            scheme = None if self.schemes is None else self.schemes.get(normalize(name), "")
            self.columns[source, name] = QualityMarks(name, self.good, scheme, self.code_counts.get(name))
        marks = self.columns[source, name]
        is_bad = marks.find_bad_rows(column)
        if self.schemes is not None:
            self.schemes[normalize(name)] = marks.scheme
        return is_bad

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
