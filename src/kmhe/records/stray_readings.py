"""Take the readings that are dated far ahead out of signals with their own times. stray_times.py finds them."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.records.exclusions import format_time
from kmhe.records.pieces import Piece
from kmhe.records.series import TimedPiece
from kmhe.records.stray_times import find_strays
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
    newest = min(found)
    if newest == np.inf:
        return SortedOut(pieces, [], [])

    doubtful = _between(pieces, newest, found.after)
    strays = _between(pieces, found.after, np.inf)
    for ahead, outcome in ((strays, "were set aside"), (doubtful, "wait for the next to confirm that")):
        if ahead:
            times = np.concatenate([timed.wall for timed in ahead])
            date = format_time(times.min(), clock)
            notes.append(f"{source}: {len(times)} reading(s) are dated {date}, far ahead of the others, and {outcome}.")
    kept = _between(pieces, -np.inf, newest)
    return SortedOut(kept, [timed.piece for timed in doubtful], [timed.piece for timed in strays])


def _between(pieces: list[TimedPiece], after: float, until: float) -> list[TimedPiece]:
    parts = [timed.select((timed.wall > after) & (timed.wall <= until)) for timed in pieces]
    return [timed for timed in parts if len(timed.wall)]
