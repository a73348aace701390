"""Take the readings that are dated far from the others out of signals with their own times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.exclusions import format_time
from kmhe.records.pieces import Piece
from kmhe.records.series import TimedPiece
from kmhe.records.stray_times import Strays, find_strays
from kmhe.tables.stamps import Stamps


class SortedOut(NamedTuple):
    kept: list[TimedPiece]
    doubtful: list[Piece]  # until the next readings show whether they are strays
    strays: list[Piece]


def sort_out_strays(
    pieces: list[TimedPiece], clock: Stamps, period: float, source: str, notes: list[str], *, may_grow: bool
) -> SortedOut:
    walls: dict[tuple[str, str], list[Array]] = {}
    for timed in pieces:
        walls.setdefault((timed.piece.batch, timed.piece.name), []).append(timed.wall)
    settled = max((timed.wall.max() for timed in pieces if timed.piece.is_carried), default=-np.inf)
    found = find_strays([np.concatenate(parts) for parts in walls.values()], period, settled, may_grow=may_grow)
    if found == Strays():
        return SortedOut(pieces, [], [])

    doubtful = _select(pieces, found.is_doubtful)
    strays = _select(pieces, found.is_stray)
    for odd, outcome in ((strays, "were set aside"), (doubtful, "wait for the next to confirm that")):
        if odd:
            times = np.concatenate([timed.wall for timed in odd])
            date = format_time(times[0], clock)
            notes.append(f"{source}: {len(times)} reading(s) are dated {date}, far from the others, and {outcome}.")
    kept = _select(pieces, lambda times: ~found.is_stray(times) & ~found.is_doubtful(times))
    return SortedOut(kept, [timed.piece for timed in doubtful], [timed.piece for timed in strays])


def _select(pieces: list[TimedPiece], is_wanted: Callable[[Array], Mask]) -> list[TimedPiece]:
    parts = [timed.select(is_wanted(timed.wall)) for timed in pieces]
    return [timed for timed in parts if len(timed.wall)]
