"""Look over a training record for what would mislead a fit, and say what was found."""

from dataclasses import replace

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.fitting.cleaning.settings import SETTINGS
from kmhe.online.faults.settings import FAULTS
from kmhe.records.record import Episode, Record, Scale, join_episodes, split_episodes


def screen(record: Record) -> Record:
    """Blank the absurd values, and add notes on them and on constant and duplicate columns."""
    columns = record.columns
    names = (*columns.inputs, *columns.sensors, *columns.states)
    if len(names) > SETTINGS.max_columns:
        raise KmheError(
            f"{len(names):,} columns are chosen, and fitting takes at most {SETTINGS.max_columns:,}. Choose fewer."
        )
    values = np.hstack(join_episodes(record.episodes))
    absurd = _find_absurd(values)
    notes = _absurd_notes(values, absurd, names)
    values[absurd] = np.nan

    constant = np.nanmin(values, axis=0) == np.nanmax(values, axis=0)
    for column in np.flatnonzero(constant):
        consequence = "its estimate is that value" if names[column] in columns.states else "it tells nothing"
        notes.append(f"{names[column]!r} is constant, so {consequence}.")
    notes += _duplicate_notes(values, constant, names)

    whole = Episode(*np.split(values, np.cumsum([len(columns.inputs), len(columns.sensors)]), axis=1))
    episodes = split_episodes(whole, [episode.rows for episode in record.episodes])
    return replace(record, episodes=tuple(episodes), notes=(*record.notes, *notes))


def _find_absurd(values: Array) -> Mask:
    finite = np.where(np.isfinite(values), values, np.nan)
    low, high = np.nanquantile(finite, SETTINGS.range_quantiles, axis=0, method="nearest")
    # A column that hardly ever moves has no range to judge by, so only its infinite values are absurd.
    margin = np.where(high > low, FAULTS.absurd_margin * (high - low), np.finfo(float).max / 4)
    return np.asarray((values < low - margin) | (values > high + margin))


def _absurd_notes(values: Array, absurd: Mask, names: tuple[str, ...]) -> list[str]:
    notes = []
    for column in np.flatnonzero(absurd.any(axis=0)):
        found = values[absurd[:, column], column]
        notes.append(
            f"{names[column]!r} has {len(found)} value(s) far out of range, such as {found[0]:g}; "
            "they were treated as missing."
        )
    return notes


def _duplicate_notes(values: Array, constant: Mask, names: tuple[str, ...]) -> list[str]:
    """A note for each column that is perfectly correlated with an earlier one."""
    scaled = np.nan_to_num(Scale.of(values).apply(values))
    products = scaled.T @ scaled
    norms = np.sqrt(np.outer(products.diagonal(), products.diagonal()))
    same = np.abs(products) > SETTINGS.duplicate_correlation * norms
    same &= ~constant & ~constant[:, None]
    notes = []
    for column in np.flatnonzero(np.tril(same, -1).any(axis=1)):
        original = names[int(same[column].argmax())]
        notes.append(f"{names[column]!r} is a duplicate of {original!r}, up to its unit, and adds nothing.")
    return notes
