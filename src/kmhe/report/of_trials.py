"""The findings of the pipeline: a model on the simulated trials, or on the test rows of a user's tables."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.verdicts import Errors
from kmhe.fitting.cleaning.completion import stretches
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.labs import composite_rows
from kmhe.records.record import Record, joined
from kmhe.report.feeding import Outputs, first_rows
from kmhe.report.findings import FITTED_ON, Findings
from kmhe.report.independence import independence
from kmhe.report.of_table import errors_of_last
from kmhe.scoring import span_means, state_errors

_OF_TABLES = (
    "The model estimated the test rows, which are the last of the tables, after some earlier rows to warm up. "
    "No lab result was used for that. "
)


def trial_findings(model: Fitted, record: Record, guesses: Sequence[Array] | None = None) -> Findings:
    """Simulated trials come with `guesses` of their first states."""
    whole, lengths = joined(record.episodes), [episode.rows for episode in record.episodes]
    readings, everything = np.hstack([whole.inputs, whole.sensors]), np.ones(whole.rows, bool)
    starts, mean = first_rows(lengths), model.scaling.states.mean
    guess_at = dict(zip(np.flatnonzero(starts).tolist(), guesses or (), strict=False))
    spans = composite_rows(model.details.reading, model.columns.states, model.period)

    def run(fed: np.ndarray, given: Array) -> Outputs:
        outputs, inputs = Outputs.blank(*whole.states.shape), len(model.columns.inputs)
        pieces = stretches(fed, lengths)
        outputs.fill(lambda row: Engine(model, guess_at.get(row)), given, inputs, pieces, everything)
        for rows in pieces:
            for values in (outputs.estimates, outputs.std):
                values[rows] = span_means(values[rows], spans)
        return outputs

    outputs = run(everything, readings)
    cautions: Sequence[str]
    if guesses:
        blocks, cautions, of_last = np.ones(whole.rows, int), (), np.full(len(mean), np.nan)
        basis = (
            f"The model estimated {len(lengths)} simulated trial(s) that it was not fitted on. They are drawn end to "
            "end. The lab values are the simulator's true states, with no noise."
        )
    else:
        blocks, basis, cautions = independence(model, whole)
        blocks[: np.argmax(~np.isnan(whole.states).all(axis=1))] = FITTED_ON
        basis, of_last = _OF_TABLES + basis, np.array(errors_of_last(whole.states, mean))
    figures = np.column_stack(
        [state_errors(outputs.estimates, whole.states), state_errors(mean, whole.states), of_last]
    )
    return Findings(
        model=model,
        basis=basis,
        cautions=cautions,
        errors=[Errors(*(None if np.isnan(error) else error for error in row)) for row in figures.tolist()],
        stamps=None,
        starts=starts,
        blocks=blocks,
        scored=everything,
        readings=readings,
        labs=whole.states,
        **outputs._asdict(),
        replay=lambda fed, given: run(fed, given).estimates,
        reading=record.reading,
        notes=[*record.notes, *model.details.notes],
        is_simulated=bool(guesses),
    )
