"""From a built model to a checked one. What it reports is what the estimator did with every check switched on."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.fitting import intervals
from kmhe.fitting.drift_sizes import learn_drift
from kmhe.fitting.limits import disagreement_limits, normal_ranges, stuck_limits
from kmhe.fitting.replay import Replay, replay
from kmhe.fitting.sampling import unsampled
from kmhe.fitting.study import Fold, Study
from kmhe.online.details import Validation
from kmhe.online.fitted import Fitted
from kmhe.online.monitor import Limits
from kmhe.online.uncertainty import Doubts
from kmhe.records.record import Scale
from kmhe.scoring import state_errors
from kmhe.tables.names import listed

_UPSET = 36.0  # the sensors disagree six times as much as usual
_HARM = 1.02
_FAR_WORSE, _NEGLIGIBLE_ERROR = 2.0, 0.01
_LEAST_WIDENING = 0.04  # so that `std` doubles at nine times the spread of the lab's rows, or sooner
_NOTABLE = 0.1
_RULES = {
    "spike": "Spikes are not refused",
    "stuck": "Stuck sensors are not set aside",
    "restart": "The estimator does not restart after an upset",
}


class Candidate(NamedTuple):
    final: Fitted
    by_fold: Sequence[tuple[Fold, Fitted]]  # made in the same way, without the rows that test it
    restarts: bool = False  # whether its memory is so long that it should restart after an upset


class Checked(NamedTuple):
    model: Fitted
    held_out_error: float
    own_error: float  # on the rows that it learned from

    @property
    def is_sound(self) -> bool:
        return self.own_error <= _FAR_WORSE * self.held_out_error + _NEGLIGIBLE_ERROR


def first_sound(candidates: Iterable[Callable[[], Candidate]], learning: Fold) -> Fitted:
    """The first that does on its own record what the held-out rows promise. Notes tell of the others."""
    failed: list[Checked] = []
    notes: list[str] = []
    for make in candidates:
        try:
            result = checked(make(), learning)
        except KmheError:
            if failed:  # The record does not suit the fallback.
                continue
            raise
        if result.is_sound and result.held_out_error <= min((other.own_error for other in failed), default=np.inf):
            return result.model.with_details(notes=(*notes, *result.model.details.notes))
        notes.append(
            f"The {result.model.details.method} model was not kept: its error is {result.own_error:.3g} on its own "
            f"record, against {result.held_out_error:.3g} on held-out rows."
        )
        failed.append(result)
    best = min(failed, key=lambda result: max(result.own_error, result.held_out_error))
    return best.model


def checked(candidate: Candidate, learning: Fold) -> Checked:
    """`learning` marks the rows that the final model learned from."""
    study, final = learning.study, candidate.final
    tests = [(model, fold.held) for fold, model in candidate.by_fold]
    plain = replay(study, tests), replay(study, [(final, ~learning.held)])
    error = np.nan_to_num(state_errors(study.as_estimated(plain[0].x), study.whole.states), nan=1.0)
    ranges = normal_ranges(final, study.episodes, np.maximum(error, 1e-9) * study.signals.scaling.states.std)
    # A model that is tested on other rows than its own is judged by those alone, which are more like the ones to come.
    usual, spike, drift = disagreement_limits([run.disagreement for run in plain[: 1 if learning.held.any() else 2]])
    stuck = np.maximum(stuck_limits(study.episodes), 3.0 * final.constants.cycles)

    def with_rules(model: Fitted, rules: Sequence[str]) -> Fitted:
        low, high = Scale(*model.constants.channel_scale).apply(ranges)
        off = np.full_like(usual, np.inf)
        limits = Limits(low, high, spike if "spike" in rules else off, drift, stuck if "stuck" in rules else off)
        upset_at = _UPSET if "restart" in rules else np.inf
        return replace(
            model, calibration=model.calibration._replace(usual_disagreement=usual, limits=limits, upset_at=upset_at)
        )

    def replays(rules: Sequence[str]) -> tuple[Replay, Replay]:
        held_out = replay(study, [(with_rules(model, rules), rows) for model, rows in tests])
        return held_out, replay(study, [(with_rules(final, rules), ~learning.held)])

    def harms(runs: tuple[Replay, Replay]) -> bool:
        return any(
            run.error(study) > _HARM * without.error(study) + 1e-6 for run, without in zip(runs, plain, strict=True)
        )

    wanted = rules = list(compress(_RULES, (final.details.tuning.refuses_readings, True, candidate.restarts)))
    if harms(runs := replays(rules)):
        rules = []
        runs = replays(rules)
        for rule in wanted:
            if not harms(tried := replays([*rules, rule])):
                rules, runs = [*rules, rule], tried
    notes = [f"{_RULES[rule]}, since that did harm on this record." for rule in wanted if rule not in rules]
    result = Checked(final, runs[0].error(study), runs[1].error(study))
    if not result.is_sound:
        notes.append("The model does far worse on its own record than on held-out rows, so those errors are reported.")
    folds = [fold for fold, _ in candidate.by_fold]
    model = _calibrated(final, with_rules(final, rules), learning, runs[0 if result.is_sound else 1], folds)
    return result._replace(model=model.with_details(notes=(*notes, *model.details.notes)))


def _calibrated(plain: Fitted, model: Fitted, learning: Fold, run: Replay, folds: Sequence[Fold]) -> Fitted:
    study, scale = learning.study, model.scaling.states
    in_study = study.signals.scaling.states
    residuals = run.residuals(study) * in_study.std / scale.std
    variance, includes_lab_noise = intervals.error_variance(model, residuals)
    unseen = intervals.between_readings(plain, study)
    matters = (unseen > _NOTABLE * variance).sum(axis=1) > 0
    extra = unseen[matters].sum(axis=0)
    missed, channels = unsampled(learning), Scale(*model.constants.channel_scale)
    slopes, constants = missed.directions[:, :-1], missed.directions[:, -1]
    doubts = Doubts(
        intervals.after_start(plain, study),
        *intervals.sensor_lost(plain, study),
        np.column_stack([slopes * channels.std, constants + slopes @ channels.mean]).copy(order="C"),
        np.maximum(missed.per_distance * (in_study.std / scale.std) ** 2, _LEAST_WIDENING * variance) * missed.states,
    )
    drift = learn_drift(study, residuals, scale.apply(in_study.undo(study.as_estimated(run.x))), variance)
    calibration = model.calibration._replace(variance=variance + extra, doubts=doubts, drift=drift)
    validation = _validation(study, run, folds, residuals, includes_lab_noise)
    notes = list(missed.notes)
    if matters.any():
        validation = _with_more_error(validation, extra, scale.std)
        notes.append(
            f"The lab mostly samples just after a reading of {listed(list(compress(model.columns.sensors, matters)))}. "
            "In the rows between readings the estimates are less sure, and the errors reported here allow for that. "
            "If such a column is a setting that truly stays put, list it among the inputs."
        )
    return replace(model, calibration=calibration).with_details(validation=validation, notes=tuple(notes))


def _with_more_error(validation: Validation, variance: Array, std: Array) -> Validation:
    pairs = zip(validation.rmse.items(), np.sqrt(variance) * std, strict=True)
    rmse = {name: None if error is None else math.hypot(error, more) for (name, error), more in pairs}
    return replace(validation, armse=math.hypot(validation.armse, np.sqrt(variance.mean())), rmse=rmse)


def _validation(study: Study, run: Replay, folds: Sequence[Fold], residuals: Array, noisy: np.ndarray) -> Validation:
    states, labels = study.signals.columns.states, np.where(np.isnan(run.x), np.nan, study.whole.states)
    mean = np.zeros_like(labels)
    for fold in folds:
        mean[fold.held] = pd.DataFrame(fold.labels).mean().fillna(0)
    last = pd.DataFrame(study.whole.states).ffill().shift().to_numpy()

    def by_state(estimates: Array) -> dict[str, float | None]:
        errors = state_errors(estimates, labels) * study.signals.scaling.states.std
        return {name: float(e) if np.isfinite(e) else None for name, e in zip(states, errors, strict=True)}

    errors = np.sqrt(pd.DataFrame(residuals**2).mean(axis=1)).dropna()
    return Validation(
        armse=float(errors.mean()) if len(errors) else 0.0,
        rmse=by_state(study.as_estimated(run.x)),
        rmse_of_mean=by_state(mean),
        rmse_of_last=by_state(last),
        std_includes_lab_noise=tuple(compress(states, noisy)),
    )
