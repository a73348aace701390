"""How large the parity's residuals get on a healthy plant, and so from where an offset is named."""

from collections.abc import Mapping

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.gp.features import readings_of
from kmhe.jit import packed
from kmhe.online.faults.parity import Parity, parity_state, track_rows
from kmhe.records.record import separated

_PEAK_QUANTILE, _LEAST_PEAK, _LEAST_LIMIT = 0.999, 2.75, 5.0
# A limit is the peak times a margin, which is larger if residuals last or the record is short.
_MARGIN, _MARGIN_IF_LASTING, _SHORT_RECORD = 1.4, 1.25, 100
_BLOCKS = 8
_LOOSEST = 0.5  # standard deviations; a channel that the others tell less well is not checked


def with_limits(parities: Mapping[Fold, Parity], learning: Fold) -> dict[Fold, Parity]:
    """Wide enough for the rows that `learning` learns from, and for those that each fold holds out."""
    data, sensors = learning.data, learning.data.whole.sensors.shape[1]
    means = {fold: _running_means(parity, data) for fold, parity in parities.items()}
    own = means[learning][data.usable & ~learning.held]
    held_out = {fold: rows[data.usable & fold.held] for fold, rows in means.items()}
    pooled = np.concatenate(list(held_out.values()))
    size = max(float(np.median(np.sqrt(np.mean(pooled[:, :sensors] ** 2, axis=0)))), 1.0) if len(pooled) else 1.0
    runs = [(learning, own), *held_out.items()]
    peak = np.max([_peaks(rows / size, parities[fold].overlap, sensors) for fold, rows in runs if len(rows)], axis=0)
    margin = _MARGIN + _MARGIN_IF_LASTING * _lasting_share(pooled) + _SHORT_RECORD / len(own)
    is_checked = (parities[learning].unit * size < _LOOSEST) & (np.ptp(readings_of(data.whole), axis=0) > 1e-9)
    named_at = np.where(is_checked, np.maximum(np.maximum(peak, _LEAST_PEAK) * margin, _LEAST_LIMIT), np.inf)
    return {
        fold: parity._replace(weights=parity.weights / size, unit=parity.unit * size, named_at=named_at)
        for fold, parity in parities.items()
    }


def _running_means(parity: Parity, data: TrainingData) -> Array:
    """(rows, channels), by the estimator's own code, which knows what to do about a missing reading."""
    found, flags = [], np.zeros(len(parity.unit), np.uint8)
    packs = packed(parity.tiled()), packed(parity_state(parity))
    for read, whole in zip(data.as_read, separated(data.whole, data.lengths), strict=True):
        y, u_prev = data.signals.scaling.sensors.apply(read.sensors), readings_of(whole)[:, read.sensors.shape[1] :]
        found.append(np.empty((read.rows, len(flags))))
        track_rows(*packs, np.array(y, order="C"), np.array(u_prev, order="C"), flags, found[-1])
    return np.concatenate(found)


def _peaks(means: Array, overlap: Array, sensors: int) -> Array:
    """The peak of each running mean, over the unrest that would remain among the sensors without that channel."""
    overlap = overlap[: means.shape[1], : means.shape[1]]
    weights = 1 / np.maximum(1 - overlap**2, 1e-6) * (1 - np.eye(len(overlap)))
    weights[sensors:] = 0
    unrest = means**2 @ weights - 2 * means * (means @ (weights * overlap)) + means**2 * (weights * overlap**2).sum(0)
    others = np.maximum(np.count_nonzero(weights, axis=0), 1)
    sizes = np.abs(means) / np.sqrt(np.maximum(unrest / others, 1))
    return np.asarray(np.quantile(sizes, _PEAK_QUANTILE, axis=0))


def _lasting_share(means: Array) -> Array:
    """Residuals that keep to one side for long come from changes in the plant, of which later ones may be larger."""
    if len(means) < _BLOCKS:
        return np.ones(means.shape[1])
    blocks = np.array([block.mean(axis=0) for block in np.array_split(means, _BLOCKS)])
    return np.asarray(np.mean(blocks**2, axis=0) / np.maximum(np.mean(means**2, axis=0), 1e-12))
