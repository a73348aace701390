"""The readings that one call on a growing table leaves for the next, where signals have their own times."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kmhe.arrays import Mask
from kmhe.records.pieces import Piece
from kmhe.records.runs import row_digests

StoredPieces = list[dict[str, Any]]  # from `Piece.to_stored`


@dataclass
class Tail:
    """What a later call needs to carry on as if it had all readings so far. It is part of the state file."""

    pieces: StoredPieces = field(default_factory=list)  # each signal's last readings
    waiting: StoredPieces = field(default_factory=list)  # those of a last line that had no line end
    done: float | None = None  # the time of the last row given out, less that of the last reading in `pieces`
    finished: list[str] = field(default_factory=list)  # earlier batches
    doubtful: StoredPieces = field(default_factory=list)  # readings dated far ahead, until the next show if rightly
    strays: StoredPieces = field(default_factory=list)  # those that were set aside; a growing table still has them


def add_carried_pieces(tail: Tail, new: list[Piece], unfinished: list[Piece]) -> list[Piece]:
    """The readings of earlier calls, then the new ones.

    A reading that had no line end was whole after all, if the table has gone on without bringing it again.
    """
    new = _without(new, [Piece.from_stored(stored) for stored in tail.strays])
    for piece in map(Piece.from_stored, tail.waiting):
        time = piece.written.values[0, 0]
        same_signal = [other for other in (*new, *unfinished) if other.name == piece.name]
        came_again = any(time in other.written.values[0] for other in same_signal)
        has_gone_on = bool(new) and all(other.written.values[0].min() >= time for other in new)
        if has_gone_on and not came_again:
            new = [piece, *new]
    carried = [Piece.from_stored(stored)._replace(is_carried=True) for stored in tail.pieces]
    doubtful = _without([Piece.from_stored(stored) for stored in tail.doubtful], new)
    return [*carried, *doubtful, *new]


def _without(pieces: list[Piece], others: list[Piece]) -> list[Piece]:
    """The pieces without the readings that `others` has too."""
    kept = []
    for piece in pieces:
        for other in others:
            if other.name == piece.name:
                piece = piece.select(~_is_in(piece, other))
        if len(piece.values):
            kept.append(piece)
    return kept


def _is_in(piece: Piece, other: Piece) -> Mask:
    """For each reading, whether `other` has one of the same time and value."""

    def keys(readings: Piece) -> np.ndarray:
        return row_digests(np.column_stack([readings.written.values.min(axis=0), readings.values]))

    return np.isin(keys(piece), keys(other))
