"""An `InstrumentModel` for the final model and for each fold's, from the rows that it learns from.

The instruments of the record are the standard, so on held-out rows the evidence should say that every error is zero:
ηᵀ·Λ⁻¹·η should be about n. Where it is larger in any fold, the relations hold less well than they seem to, and the
noise of every model is widened by that factor.
"""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import Fold
from kmhe.fitting.gp.features import readings_of
from kmhe.fitting.instruments.relations import jacobian, learn_relations, row_terms
from kmhe.fitting.instruments.settings import SETTINGS
from kmhe.fitting.instruments.whitening import learn_whitening, play_blocks, running_sums
from kmhe.fitting.ridge import solve_ridge
from kmhe.fitting.sensitivity import add_offset, estimate_probe, longest_episode
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.evidence import block_weight
from kmhe.online.instruments.model import InstrumentModel
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.records.record import Scale, split_episodes
from kmhe.threads import in_threads


def learn_instruments(model: Fitted, learning: Fold, folds: Sequence[Fold]) -> dict[Fold, InstrumentModel]:
    """None for a record that is too short or too wide, or that has no two channels to compare."""
    data = learning.data
    z = np.concatenate([readings_of(episode) for episode in split_episodes(data.whole, data.lengths)])
    count = z.shape[1]
    rows = {fold: np.flatnonzero(data.usable & ~fold.held) for fold in [learning, *folds]}
    rows_needed = max(SETTINGS.min_rows, SETTINGS.min_rows_per_channel * count)
    if not 2 <= count <= SETTINGS.max_channels or min(map(len, rows.values())) < rows_needed:
        return {}

    scale = Scale(*np.hstack([data.signals.scaling.sensors, data.signals.scaling.inputs]))
    levels, is_gain = _kinds_of_error(z[rows[learning]], scale)
    if not levels.any():
        return {}
    sensitivity = _sensitivity(model, learning, scale, levels, is_gain)

    def learn(fold: Fold) -> InstrumentModel:
        learned_from = z[rows[fold]]
        relations = learn_relations(learned_from)
        sums = running_sums(row_terms(learned_from, relations.pairs) @ relations.weights.T)
        response = jacobian(relations, learned_from, levels, is_gain)
        return InstrumentModel(
            scale=np.array(scale),
            levels=levels * scale.std,
            is_gain=is_gain.astype(float),
            has_redundancy=(relations.has_redundancy & (levels != 0)).astype(float),
            pairs=relations.pairs,
            relations=relations.weights,
            jacobian=response,
            whitening=learn_whitening(sums, response).astype(np.float32),
            memory=max(len(learned_from) / SETTINGS.rows_per_memory / sums.shape[1], INSTRUMENTS.block_rows),
            sensitivity=sensitivity,
            corrects=True,
        )

    models = dict(zip(rows, in_threads(learn, list(rows)), strict=True))
    statistics = [_null_statistics(models[fold], z[data.usable & fold.held]) for fold in folds]
    excess = max([1.0, *(float(np.median(of_fold)) for of_fold in statistics if of_fold)])
    return {fold: each._replace(whitening=each.whitening / np.float32(excess**0.5)) for fold, each in models.items()}


def _kinds_of_error(z: Array, scale: Scale) -> tuple[Array, np.ndarray]:
    """(n,) each: what an error of 1 adds at the mean, in standard deviations, and whether the error is a factor."""
    zeros = scale.apply(np.zeros(z.shape[1]))
    is_instrument = np.array([len(np.unique(column)) >= SETTINGS.min_distinct_values for column in z.T])
    is_gain = is_instrument & (zeros < 0) & (z.min(axis=0) > zeros - SETTINGS.max_below_zero)
    return np.where(is_gain, -zeros, SETTINGS.offset_span * is_instrument), is_gain


def _sensitivity(model: Fitted, learning: Fold, scale: Scale, levels: Array, is_gain: np.ndarray) -> Array:
    """G, (n_x, n) in plant units: the mean change of the estimates per unit of each error, once they have settled."""
    probe = longest_episode(learning.data.episodes).cut(-SETTINGS.probe_rows)
    readings = np.hstack([probe.sensors, probe.inputs])
    baseline = estimate_probe(model, probe)

    def effect_of(channel: int) -> Array:
        error = SETTINGS.probe_error / max(levels[channel], 1.0)
        offset = error * (readings[:, channel] if is_gain[channel] else (levels * scale.std)[channel])
        change = estimate_probe(model, add_offset(probe, channel, offset)) - baseline
        return change[probe.rows // 2 :].mean(axis=0) / error

    instruments = np.flatnonzero(levels).tolist()
    effects = np.zeros((baseline.shape[1], len(levels)))
    effects[:, instruments] = np.transpose(list(in_threads(effect_of, instruments)))
    return effects


def _null_statistics(model: InstrumentModel, z: Array) -> list[float]:
    """ηᵀ·Λ⁻¹·η over its expected value, after each full block of these held-out rows."""
    count = z.shape[1]
    features = row_terms(z, model.pairs) @ model.relations.T
    signatures = model.whitening @ np.tile(model.jacobian, (3, 1))
    information = np.zeros((count, count))
    score = np.zeros(count)
    statistics = []
    for stage, rows, blocks in play_blocks(running_sums(features), np.zeros(1, int), len(z)):
        innovation = model.whitening[stage] @ blocks[0]
        weight = block_weight(innovation)
        fading = np.exp(-rows / model.memory)
        information = fading * information + weight * signatures[stage].T @ signatures[stage]
        score = fading * score + weight * signatures[stage].T @ innovation
        if rows == INSTRUMENTS.block_rows:
            solution = solve_ridge(information, score, SETTINGS.ridge)
            statistics.append(float(score @ solution) / max(int(np.count_nonzero(model.levels)), 1))
    return statistics
