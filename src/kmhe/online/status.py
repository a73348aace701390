"""What happened in a step: bits in compiled code, and the text `status` for the user."""

from collections.abc import Collection

from kmhe.online.bias.results import LabFlag
from kmhe.online.faults.flags import Flags, flag_texts

# The bits of a step's outcome.
FLAGGED = 1  # A channel has a flag.
INEXACT = 2  # The solver gave up before it met all bounds.
LOST = 4  # The window must start again.
UNSAMPLED = 8  # The readings lie where the lab has not sampled.
OFF = 16  # The plant is switched off.
FROZEN = 32  # No reading has changed for long.
STARTING = 64  # The plant runs again. The row was not taken, since the window must start anew first.

SHUTDOWN = OFF | FROZEN
_WORDS = ((SHUTDOWN, "shutdown"), (INEXACT, "inexact"), (LOST, "lost"), (UNSAMPLED, "unsampled"))


def status_text(
    outcome: int, flags: Flags, lab_flags: Collection[LabFlag], channels: tuple[str, ...], states: tuple[str, ...]
) -> str:
    if outcome & OFF:  # Then only what it says of lab results has a meaning.
        outcome = OFF
    items = [word for bit, word in _WORDS if outcome & bit]
    if outcome & FLAGGED:
        items += flag_texts(flags, channels)
    if lab_flags:
        items += [f"{word}:{states[state]}" for word, state in sorted(lab_flags)]
    return ";".join(items) or "ok"
