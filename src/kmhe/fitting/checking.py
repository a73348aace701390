"""From a built model to a checked one. What it reports is what the estimator did with every check switched on."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from kmhe.errors import KmheError
from kmhe.fitting.calibration import calibrated
from kmhe.fitting.data import Fold
from kmhe.fitting.faults.drift_checks import drift_checks, most_wrongly_distrusted, parity_for
from kmhe.fitting.faults.limits import disagreement_limits, leeway, normal_ranges, stuck_limits
from kmhe.fitting.replay import Replay, replay
from kmhe.online.faults.monitor import Limits
from kmhe.online.fitted import Fitted
from kmhe.records.record import Scale
from kmhe.scoring import state_errors

_UPSET = 36.0  # the sensors disagree six times as much as usual
_HARM, _MOST_SPARED = 1.02, 4
_FAR_WORSE, _NEGLIGIBLE_ERROR = 2.0, 0.01
_RULES = {
    "spike": "Spikes are not refused",
    "stuck": "Stuck sensors are not set aside",
    "drift": "Drifting sensors are named but still used",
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
    by_fold: Sequence[tuple[Fold, Fitted]] = ()  # those whose errors it reports; none if it is not sound

    @property
    def is_sound(self) -> bool:
        return self.own_error <= _FAR_WORSE * self.held_out_error + _NEGLIGIBLE_ERROR


def first_validated(candidates: Iterable[Callable[[], Candidate]], learning: Fold) -> Checked:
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
            return result._replace(model=result.model.with_details(notes=(*notes, *result.model.details.notes)))
        notes.append(
            f"The {result.model.details.method} model was not kept: its error is {result.own_error:.3g} on its own "
            f"record, against {result.held_out_error:.3g} on held-out rows."
        )
        failed.append(result)
    return min(failed, key=lambda result: max(result.own_error, result.held_out_error))


def checked(candidate: Candidate, learning: Fold) -> Checked:
    """`learning` marks the rows that the final model learned from."""
    data, final = learning.data, candidate.final
    tests = [(model, fold.held) for fold, model in candidate.by_fold]
    plain = replay(data, tests), replay(data, [(final, ~learning.held)])
    error = np.nan_to_num(state_errors(data.as_estimated(plain[0].x), data.whole.states), nan=1.0)
    slack = leeway(final, data.episodes, np.maximum(error, 1e-9) * data.signals.scaling.states.std)
    ranges = normal_ranges(data.episodes, slack)
    usual, spike = disagreement_limits([run.disagreement for run in plain])
    parities = drift_checks(final, learning, [fold for fold, _ in candidate.by_fold], error)
    stuck = np.maximum(stuck_limits(data.episodes), 3.0 * final.constants.cycles)
    spared = np.zeros(final.layout.y, bool)  # sensors that are named when they drift, but never distrusted

    def with_rules(model: Fitted, fold: Fold, rules: Sequence[str]) -> Fitted:
        low, high = Scale(*model.constants.channel_scale).apply(ranges)
        off = np.full_like(usual, np.inf)
        limits = Limits(low, high, spike if "spike" in rules else off, off, stuck if "stuck" in rules else off)
        upset_at = _UPSET if "restart" in rules else np.inf
        parity = parity_for(model, parities.get(fold), data, ~spared & ("drift" in rules))
        checks = model.calibration._replace(usual_disagreement=usual, limits=limits, upset_at=upset_at, parity=parity)
        return replace(model, calibration=checks)

    def replays(rules: Sequence[str]) -> tuple[Replay, Replay]:
        held_out = replay(data, [(with_rules(model, fold, rules), fold.held) for fold, model in candidate.by_fold])
        return held_out, replay(data, [(with_rules(final, learning, rules), ~learning.held)])

    def harms(runs: tuple[Replay, Replay]) -> bool:
        return any(
            run.error(data) > _HARM * without.error(data) + 1e-6 for run, without in zip(runs, plain, strict=True)
        )

    refuses = final.details.tuning.refuses_readings
    wanted = rules = list(compress(_RULES, (refuses, True, refuses, candidate.restarts)))
    runs = replays(rules)
    for _ in range(_MOST_SPARED):
        if not harms(runs) or (sensor := most_wrongly_distrusted(data, runs, plain)) is None:
            break
        spared[sensor] = True
        runs = replays(rules)
    if harms(runs):
        rules = []
        runs = replays(rules)
        for rule in wanted:
            if not harms(tried := replays([*rules, rule])):
                rules, runs = [*rules, rule], tried
    notes = [f"{_RULES[rule]}, since that did harm on this record." for rule in wanted if rule not in rules]
    result = Checked(final, runs[0].error(data), runs[1].error(data))
    if not result.is_sound:
        notes.append("The model does far worse on its own record than on held-out rows, so those errors are reported.")
    by_fold = [(fold, with_rules(model, fold, rules)) for fold, model in candidate.by_fold] if result.is_sound else []
    model, by_fold = calibrated(
        final, with_rules(final, learning, rules), learning, runs[0 if result.is_sound else 1], by_fold
    )
    return result._replace(model=model.with_details(notes=(*notes, *model.details.notes)), by_fold=by_fold)
