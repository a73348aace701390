"""Which time columns count: those that the user names, else those that the model was fitted on, else those detected."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import positions_of, quote_names, select
from kmhe.tables.options import ReadingOptions
from kmhe.tables.time_candidates import Clock
from kmhe.tables.time_columns import choose_time
from kmhe.tables.time_ranking import TimeChoice


class ClockRules(NamedTuple):
    given: Clock | None  # --time; empty if the user has turned the time off
    of_fit: Clock
    keep_that_of_fit: bool  # even if it is only a part of the detected clock
    never_time: Sequence[str]  # columns that are no candidates
    options: ReadingOptions

    def choose(self, frame: pd.DataFrame, signals: Sequence[str], is_lab: bool, note: Callable[[str], None]) -> Clock:
        if self.given == ():
            return ()
        names = list(frame.columns)
        source = source_of(frame)
        lab_time = self.options.lab_time if is_lab else ()
        for wanted in (lab_time, self.given or ()):
            with suppress(KmheError):  # another table may have the column
                if clock := select(wanted, names, source):
                    return clock
        never_time = [name for name in self.never_time if positions_of(name, names)]
        taken = [*signals, *never_time, self.options.batch or ""]
        detected = choose_time(frame, taken, lab=is_lab, ends=bool(self.options.composite))
        if not is_lab and self.of_fit and all(positions_of(name, names) for name in self.of_fit):
            of_fit = select(self.of_fit, names, source)
            # The fit's 'time' may here be a time of day, beside a date.
            is_part = set(of_fit) < set(detected.clock)
            return detected.clock if is_part and not self.keep_that_of_fit else of_fit
        if detected.others:
            note(_explain(detected, source, is_lab))
        return detected.clock


def _explain(choice: TimeChoice, source: str, is_lab: bool) -> str:
    """The note on a choice among several clocks. For a lab's table, a choice that is not clear is refused."""
    chosen = ",".join(choice.clock)
    others = [",".join(other) for other in choice.others]
    if is_lab and not choice.is_clear:
        raise KmheError(
            f"{source}: has several time columns, {quote_names([chosen, *others])}, and their names do not "
            "say which is the sampling time. Name it with --lab-time."
        )
    what = "sampling time" if is_lab else "time"
    option = "--lab-time" if is_lab else "--time"
    return f"{source}: took {chosen!r} for the {what}, not {quote_names(others)}. {option} chooses another."
