"""From a built model to a checked one, whose reported errors are those of the estimator as it will be saved.

1. Replay the record with no fault checks: the held-out rows with the folds' models, and the rest with the final model.
2. Learn the fault checks from that, and keep the rules that do no harm (`faults/rules.py`).
3. Compare the final model's error on its own rows with the held-out error. If it is far worse, the final fit went wrong
   and the folds do not speak for it.
4. Calibrate the standard deviations and the bias model (`calibration.py`).

The procedure is kmhe's own.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmhe.errors import KmheError
from kmhe.fitting.calibration import ByFold, calibrate
from kmhe.fitting.data import Fold
from kmhe.fitting.faults.levels import learn_levels
from kmhe.fitting.faults.rules import (
    FaultChecks,
    Rules,
    applicable_rules,
    learn_fault_checks,
    select_rules,
    switched_off_notes,
)
from kmhe.fitting.replay import Replays, replay
from kmhe.online.fitted import Fitted


@dataclass(frozen=True)
class CheckingSettings:
    """When a final model is taken to have gone wrong. Both values were chosen."""

    max_error_ratio: float = 2.0  # of its error on its own rows to the held-out error
    negligible_error: float = 0.01  # standard deviations, which are allowed on top of that


SETTINGS = CheckingSettings()

_UNSOUND_NOTE = "The model does far worse on its own record than on held-out rows, so those errors are reported."


class Candidate(NamedTuple):
    final: Fitted
    by_fold: ByFold  # made in the same way, without the rows that test them
    restarts: bool = False  # whether its memory is so long that it should restart after an upset


class Checked(NamedTuple):
    """Errors are root mean squares over the standardised states."""

    model: Fitted
    held_out_error: float
    own_error: float  # on the rows that it learned from
    by_fold: ByFold = ()  # the models whose errors it reports; none if it is not sound

    @property
    def is_sound(self) -> bool:
        return _is_sound(self.own_error, self.held_out_error)


def first_validated(candidates: Iterable[Callable[[], Candidate]], learning: Fold) -> Checked:
    """Make and check the candidates in turn, and return the first that is sound, with notes on those before it.

    A fallback must also do no worse on held-out rows than those did on their own. If no candidate passes, the one
    whose larger error is smallest is returned.
    """
    rejected: list[Checked] = []
    for make in candidates:
        try:
            result = check_candidate(make(), learning)
        except KmheError:
            if rejected:  # The record does not suit the fallback.
                continue
            raise
        error_to_beat = min((other.own_error for other in rejected), default=np.inf)
        if result.is_sound and result.held_out_error <= error_to_beat:
            notes = [_rejection_note(other) for other in rejected]
            return result._replace(model=_prepend_notes(result.model, notes))
        rejected.append(result)
    return min(rejected, key=lambda result: max(result.own_error, result.held_out_error))


def check_candidate(candidate: Candidate, learning: Fold) -> Checked:
    """Add the fault checks and the calibration. `learning` marks the rows that the final model learned from."""
    data = learning.data
    unchecked = _replay_candidate(candidate, learning)
    checks = learn_fault_checks(candidate.final, learning, [fold for fold, _ in candidate.by_fold], unchecked)

    def replay_with(rules: Rules) -> Replays:
        return _replay_candidate(_install_checks(candidate, learning, checks, rules), learning)

    wanted = applicable_rules(candidate.final, learning, checks, restarts=candidate.restarts)
    rules, runs = select_rules(wanted, replay_with, unchecked, data)
    del unchecked  # It is as large as the record.
    notes = switched_off_notes(wanted, rules)
    with_checks = _install_checks(candidate, learning, checks, rules)

    held_out_error = runs.held_out.error(data)
    own_error = runs.own.error(data)
    if _is_sound(own_error, held_out_error):
        model, by_fold = calibrate(candidate.final, with_checks.final, learning, runs.held_out, with_checks.by_fold)
    else:
        model, by_fold = calibrate(candidate.final, with_checks.final, learning, runs.own, [])
        notes.append(_UNSOUND_NOTE)
    if model.details.tuning.refuses_readings:  # No reading of the record is implausible, so no replay needed this.
        model = model.with_details(levels=learn_levels(model.columns, data.episodes))
    return Checked(_prepend_notes(model, notes), held_out_error, own_error, by_fold)


def _replay_candidate(candidate: Candidate, learning: Fold) -> Replays:
    return Replays(
        held_out=replay(learning.data, [(model, fold.held) for fold, model in candidate.by_fold]),
        own=replay(learning.data, [(candidate.final, ~learning.held)]),
    )


def _install_checks(candidate: Candidate, learning: Fold, checks: FaultChecks, rules: Rules) -> Candidate:
    return candidate._replace(
        final=checks.install(candidate.final, learning, rules),
        by_fold=[(fold, checks.install(model, fold, rules)) for fold, model in candidate.by_fold],
    )


def _is_sound(own_error: float, held_out_error: float) -> bool:
    return own_error <= SETTINGS.max_error_ratio * held_out_error + SETTINGS.negligible_error


def _prepend_notes(model: Fitted, notes: list[str]) -> Fitted:
    return model.with_details(notes=(*notes, *model.details.notes))


def _rejection_note(result: Checked) -> str:
    return (
        f"The {result.model.details.method} model was not kept: its error is {result.own_error:.3g} on its own "
        f"record, against {result.held_out_error:.3g} on held-out rows."
    )
