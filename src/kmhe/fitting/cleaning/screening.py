"""Look over a training record for what would mislead a fit, and say what was found."""

from dataclasses import replace

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.online.faults.monitor import ABSURD_MARGIN
from kmhe.records.record import Episode, Record, Scale, joined, separated

MOST_COLUMNS = 1000


def screen(record: Record) -> Record:
    """Without absurd values, and with notes on them and on constant and duplicate columns."""
    columns = record.columns
    names = (*columns.inputs, *columns.sensors, *columns.states)
    if len(names) > MOST_COLUMNS:
        raise KmheError(f"{len(names):,} columns are chosen, and fitting takes at most {MOST_COLUMNS:,}. Choose fewer.")
    values = np.hstack(joined(record.episodes))
    low, high = np.nanquantile(np.where(np.isfinite(values), values, np.nan), [0.005, 0.995], axis=0, method="nearest")
    margin = np.where(high > low, ABSURD_MARGIN * (high - low), np.finfo(float).max / 4)
    absurd = (values < low - margin) | (values > high + margin)
    notes = [
        f"{names[i]!r} has {absurd[:, i].sum()} value(s) far out of range, such as {values[absurd[:, i], i][0]:g}; "
        "they were treated as missing."
        for i in np.flatnonzero(absurd.any(axis=0))
    ]
    values[absurd] = np.nan
    whole = Episode(*np.split(values, np.cumsum([len(columns.inputs), len(columns.sensors)]), axis=1))
    episodes = tuple(separated(whole, [episode.rows for episode in record.episodes]))
    return replace(
        record, episodes=episodes, notes=(*record.notes, *notes, *_redundancies(values, names, columns.states))
    )


def _redundancies(values: Array, names: tuple[str, ...], states: tuple[str, ...]) -> list[str]:
    constant = np.nanmin(values, axis=0) == np.nanmax(values, axis=0)
    notes = [
        f"{names[i]!r} is constant, so {'its estimate is that value' if names[i] in states else 'it tells nothing'}."
        for i in np.flatnonzero(constant)
    ]
    scaled = np.nan_to_num(Scale.of(values).apply(values))
    products = scaled.T @ scaled
    same = np.abs(products) > (1 - 1e-10) * np.sqrt(np.outer(products.diagonal(), products.diagonal()))
    same &= ~constant & ~constant[:, None]
    for i in np.flatnonzero(np.tril(same, -1).any(axis=1)):
        notes.append(
            f"{names[i]!r} is a duplicate of {names[int(same[i].argmax())]!r}, up to its unit, and adds nothing."
        )
    return notes
