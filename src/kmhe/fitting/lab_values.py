"""Infer the states between sparse lab samples. This is offline, so it may look both ways in time."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.records.record import Episode, joined, separated

_SPANS = (3, 12, 48, 192)  # rows, of the running means
_MOST_SAMPLES = 1500
_RIDGES = np.logspace(-5, 2, 15)
_BLOCK_ROWS = 8192
# A kernel is a mix of a linear one on the present row, a linear one on its surroundings, and a smooth nonlinear one.
_MIXES = [(1.0, around, smooth) for around, smooth in product((0.0, 0.03, 0.3, 3.0), (0.0, 0.1, 1.0))]
_BLENDED = 3


def filled_states(episodes: list[Episode]) -> list[Episode]:
    """Kernel ridge regression on the readings; each state picks its kernels and ridge by leave-one-out error."""
    whole = joined(episodes)
    states, holes = whole.states, np.isnan(whole.states)
    if not holes.any():
        return episodes
    present, around = (np.concatenate(blocks) for blocks in zip(*map(_features, episodes), strict=True))
    groups: dict[bytes, list[int]] = {}
    for state in np.flatnonzero(holes.any(axis=0)):
        groups.setdefault(holes[:, state].tobytes(), []).append(int(state))
    for group in map(np.array, groups.values()):
        known = np.flatnonzero(~holes[:, group[0]])
        # Many patterns of holes share the time that one would get.
        known = (
            known[:: max(1, -(-len(known) * round(len(groups) ** 0.4) // _MOST_SAMPLES))] if len(known) > 300 else known
        )
        wanted = np.flatnonzero(holes[:, group[0]])
        inferred = _regress(present, around, known, states[np.ix_(known, group)], wanted) if known.size else 0.0
        states[np.ix_(wanted, group)] = inferred
    return separated(whole, [episode.rows for episode in episodes])


def _features(episode: Episode) -> tuple[Array, Array]:
    # A state at row k feels the input of row k − 1.
    present = np.hstack([episode.sensors, np.vstack([episode.inputs[:1], episode.inputs[:-1]])])
    table, padded = pd.DataFrame(present), np.pad(present, ((2, 1), (0, 0)), mode="edge")
    means = [table.ewm(span=span).mean().to_numpy() for span in _SPANS]
    ahead = table[::-1].ewm(span=_SPANS[1]).mean().to_numpy()[::-1]
    return present, np.hstack([padded[:-3], padded[1:-2], padded[3:], *means, ahead], dtype=np.float32)


def _kernels(present: Array, around: Array, rows: np.ndarray, known: np.ndarray) -> Iterator[Array]:
    a, b = present[rows], present[known]
    linear = a @ b.T / a.shape[1]
    yield linear + 1
    yield around[rows].astype(float) @ around[known].T.astype(float) / around.shape[1]
    distance = np.square(a).mean(axis=1)[:, None] + np.square(b).mean(axis=1) - 2 * linear
    yield np.exp(-distance / 4)


def _regress(present: Array, around: Array, known: np.ndarray, labels: Array, wanted: np.ndarray) -> Array:
    kernels, errors, duals = list(_kernels(present, around, known, known)), [], []
    for mix in _MIXES:
        sizes, basis = np.linalg.eigh(sum(share * kernel for share, kernel in zip(mix, kernels, strict=True)))
        inverses, projected = 1 / (np.maximum(sizes, 0) + _RIDGES[:, None]), basis.T @ labels
        candidates = basis @ (inverses[:, :, None] * projected)
        left_out = np.square(candidates / (inverses @ np.square(basis).T)[:, :, None]).mean(axis=1)
        errors.append(left_out.min(axis=0))
        duals.append(np.take_along_axis(candidates, left_out.argmin(axis=0)[None, None], axis=0)[0])
    chosen = np.argsort(np.argsort(errors, axis=0), axis=0) < _BLENDED
    by_kernel = np.einsum("mk,ms,mns->kns", np.array(_MIXES), chosen / _BLENDED, np.array(duals), optimize=True)
    blocks = np.array_split(wanted, len(wanted) // _BLOCK_ROWS + 1)
    return np.concatenate(
        [
            sum(k @ dual for k, dual in zip(_kernels(present, around, rows, known), by_kernel, strict=True))
            for rows in blocks
        ]
    )
