"""Columns that say how good a value is. A bad value counts as missing."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.tables.names import folded, labels, listed, words
from kmhe.tables.spelling import MISSING_WORDS, NOT_DETECTED

_ONLY_QUALITY = r"quality|qualit[äaé]t?|qual|qc|qa|q|validity|valid|good|questionable|bad|dataintegrity"
NAME = re.compile(rf"(.* )?({_ONLY_QUALITY}|status|state|flags?)( (code|id|flag|detail|text))?")
_GOOD = re.compile(r"good.*|ok(ay)?|valid|normal|g|gut|pass(ed)?|approved|accepted|final|provisional|a|p|yes|y|raw")
_BAD = re.compile(
    r"(bad|uncertain|invalid|fail|reject|suspect|cancel|void|calib|maint|stale|schlecht|not ).*|b|no|poor"
)
_LIMITS = re.compile(r"[<>≤≥=]=?|u|j")
_OPC_GOOD = range(192, 256)
_OPC_UA_DOUBTFUL = 2**30


def looks_like_quality(column: pd.Series) -> bool:
    """By content alone: mostly OPC's code for good, or words such as Good and Bad."""
    marks = labels(column.iloc[:5000]).map(folded).value_counts()
    known = [mark for mark in marks.index if mark == "192" or (len(mark) > 1 and re.match("good|bad|ok$|uncert", mark))]
    return len(marks) <= 20 and marks[known].sum() > marks.drop("", errors="ignore").sum() / 2


def could_be_marks(column: pd.Series) -> bool:
    """A flow named Q, or a product's quality, takes more values than marks do."""
    cells = column.iloc[:5000].dropna()
    return cells.nunique() <= 30 and not (cells.dtype.kind == "f" and (cells % 1).any())


def quality_by_signal(frame: pd.DataFrame, signals: Sequence[str], taken: Sequence[str]) -> dict[str, str]:
    """In a wide table: a column such as 'DO quality', or else one of marks for the whole row."""
    own, shared = {}, None
    for at, name in enumerate(frame.columns):
        if not NAME.fullmatch(spelled := words(name)) or name in taken or not could_be_marks(frame.iloc[:, at]):
            continue
        is_clear = looks_like_quality(frame.iloc[:, at])
        if re.fullmatch("(data )?quality|status", spelled) and is_clear:
            shared = str(name)
        match = re.fullmatch(rf"(.+?) ({_ONLY_QUALITY}|status|flag)( code| flag)?", spelled)
        # 'pump status' may well say whether the pump runs, so it has to hold marks of quality.
        if match and (is_clear or match[2] not in ("status", "q")):
            own[match[1]] = str(name)
    return {signal: column for signal in signals if (column := own.get(words(signal), shared))}


class QualityMarks:
    """Tells bad marks from good ones, over all the pieces of a table."""

    def __init__(self, good: Sequence[str] = (), seen: dict[str, int] | None = None) -> None:
        self.good = {folded(mark) for mark in good}
        self.seen = Counter(seen or {})  # how often each numeric code has come
        self.bad: Counter[str] = Counter()
        self.unknown: set[str] = set()
        self.guessed = ""

    def is_bad(self, column: pd.Series) -> np.ndarray:
        codes, distinct = pd.factorize(labels(column))
        marks, counts = [folded(mark) for mark in distinct], np.bincount(codes, minlength=len(distinct)).tolist()
        self.seen.update({mark: count for mark, count in zip(marks, counts, strict=True) if _is_code(mark)})
        self.seen = Counter(dict(self.seen.most_common(50)))
        verdicts = [self._is_bad(mark, words(column.name)) for mark in marks]
        self.bad.update({mark: count for mark, count, bad in zip(distinct, counts, verdicts, strict=True) if bad})
        return np.array(verdicts, dtype=bool)[codes]

    def _is_bad(self, mark: str, name: str) -> bool:
        if _LIMITS.fullmatch(mark) or mark in NOT_DETECTED:
            return False
        if self.good:
            return bool(mark) and mark not in self.good
        is_opc = any(int(code) in _OPC_GOOD for code in self.seen)
        if not mark:
            return is_opc
        if not _is_code(mark):
            is_bad = bool(_BAD.fullmatch(mark)) or (mark in MISSING_WORDS and mark not in ("-", "none", "null"))
            if not is_bad and not _GOOD.fullmatch(mark) and len(self.unknown) < 12:
                self.unknown.add(mark)
            return is_bad
        if is_opc:
            return int(mark) not in _OPC_GOOD
        if any(abs(int(code)) >= _OPC_UA_DOUBTFUL for code in self.seen):
            return abs(int(mark)) >= _OPC_UA_DOUBTFUL
        if re.search(r"\b(good|valid|ok)\b", name):
            return mark == "0"
        if re.search(r"\b(questionable|bad)\b", name):
            return mark != "0"
        self.guessed = self.seen.most_common(1)[0][0]  # historians differ on whether 0 or 1 is good
        return mark != self.guessed

    def notes(self, source: str) -> list[str]:
        notes = []
        if self.bad:
            guess = f" The usual code, {self.guessed}, was taken for good; name others with --good." * bool(
                self.guessed
            )
            count, marks = self.bad.total(), listed(list(self.bad))
            notes.append(f"{source}: {count} value(s) count as missing, for the quality {marks}.{guess}")
        if self.unknown:
            notes.append(
                f"{source}: values of the quality {listed(sorted(self.unknown))} were used. "
                "If they are bad, name the good marks with --good."
            )
        return notes


def _is_code(mark: str) -> bool:
    return re.fullmatch(r"-?\d{1,12}", mark) is not None
