"""What happened in a step: bits in compiled code, and the text `status` for the user."""

from collections.abc import Collection

from kmhe.online.bias.results import LabFlag
from kmhe.online.faults.flags import Flags, flag_texts
from kmhe.records.record import Columns

# The bits of a step's outcome.
FLAGGED = 1  # A channel has a flag.
INEXACT = 2  # The solver gave up before it met all bounds.
LOST = 4  # The window must start again.
UNSAMPLED = 8  # The readings lie where the lab has not sampled.

_WORDS = ((INEXACT, "inexact"), (LOST, "lost"), (UNSAMPLED, "unsampled"))


def status_text(outcome: int, flags: Flags, lab_flags: Collection[LabFlag], columns: Columns) -> str:
    items = [word for bit, word in _WORDS if outcome & bit]
    if outcome & FLAGGED:
        items += flag_texts(flags, columns.sensors + columns.inputs)
    if lab_flags:
        items += [f"{word}:{columns.states[state]}" for word, state in sorted(lab_flags)]
    return ";".join(items) or "ok"
