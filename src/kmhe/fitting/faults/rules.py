"""Put the fault checks into a model, and keep only the rules that do not raise its error on the training record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.faults.drift_checks import convert_parity, learn_drift_checks, most_wrongly_distrusted
from kmhe.fitting.faults.feedback import has_feedback
from kmhe.fitting.faults.limits import normal_ranges, resting_values, spike_limits, stuck_limits
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.fitting.instruments.learning import learn_instruments
from kmhe.fitting.replay import Replays
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.model import InstrumentModel
from kmhe.scoring import state_errors

_WHEN_SWITCHED_OFF = {
    "spike": "Spikes are not refused",
    "stuck": "Stuck sensors are not set aside",
    "drift": "Drifting sensors are named but still used",
    "calibration": "The instruments' errors are reported but not corrected",
    "restart": "The estimator does not restart after an upset",
}


class Rules(NamedTuple):
    """Which checks may change an estimate."""

    active: tuple[str, ...]  # among "spike", "stuck", "drift", "calibration" and "restart"
    spared: tuple[int, ...] = ()  # sensors that are named when they drift, but never distrusted


@dataclass(frozen=True, eq=False)
class FaultChecks:
    """What the checks have learned from the record. The final model and the folds' models share it."""

    ranges: Array  # (2, channels) in plant units
    rests: Array  # (n, n_y) in plant units
    usual_loo_residual: Array  # (n_y,), as are the next two
    spike_limits: Array
    stuck_limits: Array
    parities: dict[Fold, Parity]  # in the training data's units
    instruments: dict[Fold, InstrumentModel]

    def install(self, model: Fitted, fold: Fold, rules: Rules) -> Fitted:
        """A copy of the model, which learned from this fold, with the checks."""
        low, high = model.constants.channel_scale.apply(self.ranges)
        never = np.full(model.layout.y, np.inf)
        limits = Limits(
            low=low,
            high=high,
            spike=self.spike_limits if "spike" in rules.active else never,
            drift=never,  # The parity takes its place.
            stuck=self.stuck_limits if "stuck" in rules.active else never,
            rests=model.scaling.sensors.apply(self.rests),
        )
        parity = self.parities.get(fold)
        if parity is not None:
            may_distrust = np.full(model.layout.y, "drift" in rules.active)
            may_distrust[list(rules.spared)] = False
            parity = convert_parity(parity, fold.data.signals.scaling, model, may_distrust)
        instruments = self.instruments.get(fold)
        if instruments is not None:
            instruments = instruments._replace(corrects="calibration" in rules.active)
        calibration = model.calibration._replace(
            usual_loo_residual=self.usual_loo_residual,
            limits=limits,
            upset_threshold=SETTINGS.upset_threshold if "restart" in rules.active else np.inf,
            parity=parity,
            instruments=instruments,
        )
        return replace(model, calibration=calibration)


def learn_fault_checks(model: Fitted, learning: Fold, folds: Sequence[Fold], unchecked: Replays) -> FaultChecks:
    """`model` learned from `learning`. `unchecked` is what it and the folds' models estimate with no checks."""
    data = learning.data
    error = state_errors(data.as_estimated(unchecked.held_out.x), data.whole.states)
    error = np.maximum(np.nan_to_num(error, nan=1.0), 1e-9)
    usual_loo_residual, spike = spike_limits([run.loo_residual for run in unchecked])
    rests = resting_values(data.episodes)
    return FaultChecks(
        rests=rests,
        ranges=normal_ranges(model, data.episodes, error * data.signals.scaling.states.std),
        usual_loo_residual=usual_loo_residual,
        spike_limits=spike,
        stuck_limits=stuck_limits(model, data.episodes, rests),
        parities=learn_drift_checks(model, learning, folds, error),
        instruments=learn_instruments(model, learning, folds) if model.details.tuning.refuses_readings else {},
    )


def applicable_rules(model: Fitted, learning: Fold, checks: FaultChecks, *, restarts: bool) -> Rules:
    """All rules that suit the model's method, and the rows that it learned from."""
    refuses_readings = model.details.tuning.refuses_readings
    applies = {
        "spike": refuses_readings,
        "stuck": True,
        "drift": refuses_readings,
        "calibration": bool(checks.instruments) and not has_feedback(learning),
        "restart": restarts,
    }
    return Rules(tuple(rule for rule in applies if applies[rule]))


def select_rules(
    wanted: Rules, replay_with: Callable[[Rules], Replays], unchecked: Replays, data: TrainingData
) -> tuple[Rules, Replays]:
    """As much of `wanted` as does no harm, and the replays with that.

    First the sensors that were wrongly distrusted are spared, one at a time. If that is not enough, all rules are
    switched off, and each in turn is switched on again if it does no harm.
    """

    def does_harm(runs: Replays) -> bool:
        pairs = zip(runs, unchecked, strict=True)
        return any(run.error(data) > SETTINGS.harm_ratio * baseline.error(data) + 1e-6 for run, baseline in pairs)

    rules = wanted
    runs = replay_with(rules)
    while does_harm(runs) and len(rules.spared) < SETTINGS.max_spared_sensors:
        sensor = most_wrongly_distrusted(data, runs, unchecked)
        if sensor is None:
            break
        rules = rules._replace(spared=(*rules.spared, sensor))
        runs = replay_with(rules)
    if not does_harm(runs):
        return rules, runs

    rules = rules._replace(active=())
    runs = replay_with(rules)
    for rule in wanted.active:
        trial = rules._replace(active=(*rules.active, rule))
        trial_runs = replay_with(trial)
        if not does_harm(trial_runs):
            rules = trial
            runs = trial_runs
    return rules, runs


def switched_off_notes(wanted: Rules, kept: Rules) -> list[str]:
    dropped = [rule for rule in wanted.active if rule not in kept.active]
    return [f"{_WHEN_SWITCHED_OFF[rule]}, since that did harm on this record." for rule in dropped]
