"""Split a record in time."""

from collections.abc import Sequence

import numpy as np

from kmhe.errors import KmheError
from kmhe.records.record import Episode, joined

FEWEST_LAB_ROWS = 10


def require_lab_rows(count: int) -> None:
    if count < FEWEST_LAB_ROWS:
        raise KmheError(
            f"The record is too short: {count} rows have a state value, and fitting needs at least "
            f"{FEWEST_LAB_ROWS}. Give a longer record."
        )


def split(episodes: Sequence[Episode], share: float) -> tuple[list[Episode], list[Episode]]:
    """The earlier episodes, and the later ones that hold `share` of the rows with a lab value."""
    labelled = np.flatnonzero(joined(episodes).labelled)
    require_lab_rows(len(labelled))
    cut = int(labelled[-max(round(share * len(labelled)), 1) - 1]) + 1
    earlier, later = [], []
    for episode in episodes:
        if cut > 0:
            earlier.append(episode.cut(0, cut))
        if cut < episode.rows:
            later.append(episode.cut(max(cut, 0)))
        cut -= episode.rows
    return earlier, later
