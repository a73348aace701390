"""The findings of the pipeline: a model on the simulated trials, or on the test rows of a user's tables."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.trials import TrialRun, composite_spans, initial_guess
from kmhe.evaluation.verdicts import Errors
from kmhe.fitting.cleaning.completion import stretches
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode, Record, join_episodes
from kmhe.report.findings import FITTED_ON, Findings, Replayer, episode_starts
from kmhe.report.independence import Independence, check_independence
from kmhe.scoring import last_lab_values, span_means, state_errors


def trial_findings(
    model: Fitted, record: Record, runs: Sequence[TrialRun], *, is_simulated: bool, has_guess: bool = False
) -> Findings:
    """`runs` holds what `run_trial` gave for each episode of the record, from a guess if `has_guess`."""
    whole = join_episodes(record.episodes)
    estimates = np.concatenate([run.x for run in runs])
    independence = _of_simulation(whole, len(runs)) if is_simulated else _of_test_rows(model, whole)
    return Findings(
        model=model,
        basis=independence.basis,
        cautions=independence.cautions,
        errors=_compute_errors(estimates, whole.states, model.scaling.states.mean, is_simulated),
        stamps=None,
        starts=episode_starts(episode.rows for episode in record.episodes),
        blocks=independence.blocks,
        scored=np.ones(whole.rows, bool),
        readings=np.hstack([whole.inputs, whole.sensors]),
        labs=whole.states,
        estimates=estimates,
        std=np.concatenate([run.std for run in runs]),
        status=np.concatenate([run.status for run in runs]),
        replay=_make_replayer(model, record.episodes, has_guess),
        reading=record.reading,
        instruments=runs[-1].instruments,
        notes=[*record.notes, *model.details.notes],
        is_simulated=is_simulated,
    )


def _of_simulation(whole: Episode, n_trials: int) -> Independence:
    basis = (
        f"The model estimated {n_trials} simulated trial(s) that it was not fitted on. They are drawn end to "
        "end. The lab values are the simulator's true states, with no noise."
    )
    return Independence(np.ones(whole.rows, int), basis)


def _of_test_rows(model: Fitted, whole: Episode) -> Independence:
    independence = check_independence(model, whole)
    warm_up_rows = np.argmax(whole.labelled)  # they are earlier rows, with their lab values removed
    independence.blocks[:warm_up_rows] = FITTED_ON
    basis = (
        "The model estimated the test rows, which are the last of the tables, after some earlier rows to warm up. "
        f"No lab result was used for that. {independence.basis}"
    )
    return independence._replace(basis=basis)


def _compute_errors(estimates: Array, labs: Array, training_mean: Array, is_simulated: bool) -> list[Errors]:
    rmses = [state_errors(estimates, labs), state_errors(training_mean, labs)]
    if not is_simulated:  # The simulator's truth is in every row, and no lab would have its last value.
        rmses.append(state_errors(last_lab_values(labs, training_mean), labs))
    by_state = np.column_stack(rmses).tolist()
    return [Errors(*(None if np.isnan(rmse) else rmse for rmse in of_state)) for of_state in by_state]


def _make_replayer(model: Fitted, trials: Sequence[Episode], has_guess: bool) -> Replayer:
    """Each stretch of fed rows gets a new estimator. One that begins a trial starts from its guess, if it has one."""
    lengths = [trial.rows for trial in trials]
    first_rows = np.flatnonzero(episode_starts(lengths)).tolist()
    guesses = dict(zip(first_rows, map(initial_guess, trials), strict=True)) if has_guess else {}
    spans = composite_spans(model)

    def replay(fed: np.ndarray, readings: Array) -> Array:
        inputs, sensors = np.hsplit(readings, [len(model.columns.inputs)])
        estimates = np.full((len(fed), len(model.columns.states)), np.nan)
        for rows in stretches(fed, lengths):
            batch = Engine(model, guesses.get(rows.start)).run(inputs[rows], sensors[rows])
            estimates[rows] = span_means(batch.x, spans)
        return estimates

    return replay
