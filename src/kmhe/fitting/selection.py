"""The choice of a method where the user names none. It rests on held-out errors alone.

`memory` is always tried. `koopman` and their blend, and `linear`, take far longer, so each is tried only if something
cheap shows that it could win. A model that is slower, or suits fewer plants, must be clearly better to be kept.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.fitting.checking import Candidate
from kmhe.fitting.cross_validation import CrossValidation
from kmhe.fitting.data import TrainingData
from kmhe.fitting.methods.base import held_out_estimates, make_candidate, tested_folds
from kmhe.fitting.methods.blend import METHOD as BLEND
from kmhe.fitting.methods.koopman import METHOD as KOOPMAN
from kmhe.fitting.methods.linear import METHOD as LINEAR
from kmhe.fitting.methods.memory import METHOD as MEMORY
from kmhe.fitting.predictors import LINEAR_PART, NARX, PRESENT_ROW, SMOOTH, cross_validate_predictors
from kmhe.fitting.replay import Replay, replay
from kmhe.fitting.settings import ROUTE


def select(cv: CrossValidation) -> Candidate:
    predictors = cross_validate_predictors(cv)
    memory = cv.stacked(predictors)
    koopman = _try_network(cv, memory)
    if koopman is None:
        return _linear_if_better(cv, memory) or make_candidate(MEMORY, cv)

    network_folds = tested_folds(KOOPMAN, cv)
    cv.add(MEMORY.name, memory, cv.folds)
    cv.add(KOOPMAN.name, koopman, network_folds)
    parts = [*predictors, KOOPMAN.name]
    blend = cv.stacked(parts)
    cv.add(BLEND.name, blend, network_folds)
    if linear := _linear_if_better(cv, blend):
        return linear

    has_all_weight = cv.weights(parts)[-1].min() == 1
    # With many states a readout's step takes twenty times as long, so it must clearly pay.
    is_blend_too_slow = cv.data.has_many_states and cv.error(blend) > ROUTE.clear_win * cv.error(koopman)
    if has_all_weight or is_blend_too_slow:
        return make_candidate(KOOPMAN, cv)
    network_adds_nothing = cv.error(memory) <= (1 + ROUTE.tie) * cv.error(blend)
    return make_candidate(MEMORY if network_adds_nothing else BLEND, cv)


def _try_network(cv: CrossValidation, memory: Array) -> Array | None:
    """The held-out estimates of `koopman`, unless it cannot be trained or is soon seen to be far behind."""
    is_available = cv.trains_networks or KOOPMAN.name in cv.pretrained
    if not is_available or cv.data.usable.sum() < _rows_needed(cv.data):
        return None
    if KOOPMAN.name not in cv.pretrained and not _network_could_win(cv, memory):
        return None
    folds = tested_folds(KOOPMAN, cv)
    first_folds = folds[: ROUTE.trial_folds]
    try:
        x = held_out_estimates(KOOPMAN, cv, first_folds)
        if len(first_folds) == ROUTE.trial_folds and _is_far_behind(cv, x, memory):
            cv.notes.append("The method koopman was dropped, since memory did much better on held-out rows.")
            return None
        others = held_out_estimates(KOOPMAN, cv, folds[ROUTE.trial_folds :])
    except KmheError as error:
        cv.notes.append(f"The method koopman was not tried. {error}")
        return None
    return np.where(np.isnan(x), others, x)


def _network_could_win(cv: CrossValidation, memory: Array) -> bool:
    """It learns dynamics, and finer relations than the regressions. Against noise and drift it can do nothing.

    So for some state the readings must explain most, or their past must explain much that the present row does not,
    with no term for drift. Where the NARX model is far ahead of the regressions, it has already found those dynamics.
    """
    if cv.data.has_many_states:
        return True

    def error_of(predictor: str) -> Array:
        return np.sqrt(cv.unexplained(cv.estimates(predictor)))

    if NARX in cv and np.all(error_of(NARX) < ROUTE.dynamic * error_of(SMOOTH)):
        return False
    is_well_explained = cv.unexplained(memory) < ROUTE.well_explained**2
    by_past = np.minimum(error_of(SMOOTH), error_of(LINEAR_PART))
    is_dynamic = by_past < ROUTE.dynamic * np.minimum(error_of(PRESENT_ROW), 1)
    return bool(np.any(is_well_explained | is_dynamic))


def _rows_needed(data: TrainingData) -> int:
    settings = KOOPMAN.training_settings(data, None)
    columns = sum(block.shape[1] for block in data.whole)
    hankel_rows = 2 * columns + settings.latent_size + settings.scheduling_size
    return max(ROUTE.fewest_rows_for_network, ROUTE.rows_per_hankel_row * hankel_rows)


def _is_far_behind(cv: CrossValidation, x: Array, rival: Array) -> bool:
    """On every state."""
    on_same_rows = np.where(np.isnan(x), np.nan, rival)
    ours, theirs = np.nansum(cv.residuals([x, on_same_rows]) ** 2, axis=1)
    return bool(np.all(ours > ROUTE.hopeless**2 * theirs))


def _linear_if_better(cv: CrossValidation, rival: Array) -> Candidate | None:
    """On a plant that is linear and has a lab value in most rows, nothing beats it."""
    if cv.data.has_many_states or cv.data.labelled.mean() < ROUTE.labelled_share_for_linear:
        return None
    on_first_fold = Replay(np.where(cv.folds[0].held[:, None], rival, np.nan)).errors(cv.data)
    try:
        # That fold looks forward, so this also tests how it extrapolates.
        if not len(on_first_fold) or LINEAR.rough_error(cv, ROUTE.longest_quick_horizon) > on_first_fold.mean():
            return None
        linear = make_candidate(LINEAR, cv, LINEAR.tune(cv, ROUTE.longest_quick_horizon))
    except KmheError:  # The record is too short for it.
        return None
    x = replay(cv.data, [(model, fold.held) for fold, model in linear.by_fold]).x
    cv.add(LINEAR.name, x, cv.folds)
    return linear if cv.error(x) < ROUTE.clear_win * cv.error(rival) else None
