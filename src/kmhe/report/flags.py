"""Which flags the status raised, in which rows, and what they mean."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.report.settings import SETTINGS

MEANINGS = {
    "missing": "No reading came. The estimate rests on the signals that are left, if any, and on earlier rows.",
    "spike": "A reading disagreed sharply with the other signals, and was not used.",
    "stuck": "A sensor gave the same value for too long.",
    "drift": "A signal has disagreed with the others for a while. Check it; of several named at once, one may be off.",
    "distrusted": "A drifting sensor was corrected for its offset, or left out, until it agreed with the others again.",
    "implausible": "A signal stayed at a level that the plant cannot have, and was not used. Check its unit.",
    "outside": "A value lay outside the range that the model was fitted on, so the estimate is less sure.",
    "unsampled": "The plant ran in conditions in which the lab never sampled, so the estimate is less sure.",
    "lost": "The estimator started afresh, after an upset or an implausible estimate.",
    "inexact": "The estimate was clipped to its bounds.",
    "gap": "Rows are absent before this one.",
    "off-period": "The rows do not come at the model's period.",
    "shutdown": "The plant stood still. The estimate is not to be relied on.",
    "lab-outlier": "A lab result was far from the estimate, and was set aside until another agreed with it.",
    "lab-unmatched": "A lab result matched no row, and was not used.",
    "new-run": "A batch began, or the clock restarted.",
    "clock-change": "Daylight saving began or ended.",
    "repeated": "A row has the time of the one before it, and keeps its estimate.",
    "between-samples": "A row came before the next sample was due, and keeps the latest estimate.",
}
_UNUSABLE = ("missing", "implausible", "stuck")
_ROUTINE = ("new-run", "clock-change", "repeated", "between-samples")


class Flag(NamedTuple):
    word: str
    subject: str  # the column that it names, if any
    rows: np.ndarray  # the numbers of the rows that have it, rising

    @property
    def is_routine(self) -> bool:
        """Whether it tells of the clock or of batches, and not of a fault."""
        return self.word in _ROUTINE


def parse_flags(status: np.ndarray, names: Sequence[str]) -> list[Flag]:
    """The flags in status texts such as "gap;missing:DO": the most frequent first, and the routine ones last.

    `names` are the columns. They are needed because a name may itself hold `;` or `:`.
    """
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    word_and_subject = re.compile(rf"([^:;]+)(?::({any_name}|[^;]*))?(?:;|\Z)")
    row_codes, distinct_texts = pd.factorize(status)  # so that each text is parsed only once
    codes_by_flag: dict[tuple[str, str], list[int]] = defaultdict(list)
    for code, text in enumerate(distinct_texts):
        if text != "ok":
            for word, subject in word_and_subject.findall(text):
                codes_by_flag[word, subject].append(code)
    flags = [
        Flag(word, subject, np.flatnonzero(np.isin(row_codes, codes, kind="table")))
        for (word, subject), codes in codes_by_flag.items()
    ]
    return sorted(flags, key=lambda flag: (flag.is_routine, -len(flag.rows), flag.word, flag.subject))


def find_blind_rows(flags: Sequence[Flag], sensors: Sequence[str], row_count: int) -> np.ndarray:
    """(T,) whether none of the sensors gave a reading that could be used."""
    is_lost = {name: np.zeros(row_count, bool) for name in sensors}
    for flag in flags:
        if flag.word in _UNUSABLE and flag.subject in is_lost:
            is_lost[flag.subject][flag.rows] = True
    return np.logical_and.reduce(list(is_lost.values()))


def group_into_lanes(flags: Sequence[Flag]) -> list[Flag]:
    """Few enough to draw one below the other. Flags of one word share a lane if they always coincide, or are rare."""
    coinciding: dict[tuple[str, bytes], list[Flag]] = defaultdict(list)
    for flag in flags:
        coinciding[flag.word, flag.rows.tobytes()].append(flag)
    groups = list(coinciding.values())
    rare_by_word: dict[str, list[Flag]] = defaultdict(list)
    for group in groups[SETTINGS.max_flag_lanes :]:
        rare_by_word[group[0].word] += group
    return [_merge(group) for group in (*groups[: SETTINGS.max_flag_lanes], *rare_by_word.values())]


def _merge(flags: Sequence[Flag]) -> Flag:
    names = ", ".join(flag.subject for flag in flags)
    rows = np.unique(np.concatenate([flag.rows for flag in flags]))
    return Flag(flags[0].word, f"{len(flags)} columns: {names}" if len(flags) > 2 else names, rows)
