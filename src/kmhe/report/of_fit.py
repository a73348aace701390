"""The findings of a fit: each held-out block as the model that was fitted without it estimates it."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.verdicts import errors_in
from kmhe.fitting.cleaning.completion import stretches
from kmhe.fitting.data import TrainingData
from kmhe.fitting.replay import LEAD_IN_ROWS
from kmhe.fitting.route import Fit
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Record, joined
from kmhe.report.feeding import Outputs, first_rows
from kmhe.report.findings import FITTED_ON, Findings

_WITHIN_RECORD = (
    "The same blocks served to choose the model's settings and the width of its band, and they lie within the record. "
    "So the figures cannot show how the plant will change afterwards."
)
_OWN_ROWS = (
    "The model does far worse on its own record than on held-out rows, so these figures are those on the rows that it "
    "was fitted on. They are no independent test."
)


def fit_findings(fit: Fit, record: Record, notes: Sequence[str] = ()) -> Findings:
    model, data, by_fold = fit
    assert model.details.validation is not None
    whole = joined(data.episodes)
    readings, everything = np.hstack([whole.inputs, whole.sensors]), np.ones(whole.rows, bool)
    tests = [(tested, fold.held) for fold, tested in by_fold] or [(model, everything)]
    scored = np.logical_or.reduce([rows for _, rows in tests])
    outputs, rest = (_outputs(data, models, everything, readings) for models in (tests, [(model, ~scored)]))
    for ours, theirs in zip(outputs, rest, strict=True):
        ours[~scored] = theirs[~scored]
    blocks, errors = _blocks([fold.held for fold, _ in by_fold], whole.rows), errors_in(model.details.validation)
    return Findings(
        model=model,
        basis=_basis(blocks),
        cautions=[] if by_fold else [_OWN_ROWS],
        errors=[errors[name] for name in model.columns.states],
        stamps=record.origin.stamps if record.origin else None,
        starts=first_rows(data.lengths),
        blocks=blocks,
        scored=scored,
        readings=readings,
        labs=whole.states,
        **outputs._asdict(),
        replay=lambda fed, given: _outputs(data, tests, fed, given).estimates,
        reading=record.reading,
        sources=record.origin.sources if record.origin else (),
        notes=[*notes, *model.details.notes],
    )


def _outputs(
    data: TrainingData, tests: Sequence[tuple[Fitted, np.ndarray]], fed: np.ndarray, readings: Array
) -> Outputs:
    """As `replay` runs them for the printed errors."""
    outputs, inputs = Outputs.blank(len(fed), len(data.spans)), len(data.signals.columns.inputs)
    for model, wanted in tests:
        engine = Engine(model)

        def restarted(_: int, engine: Engine = engine) -> Engine:
            if engine.steps:
                engine.restart()
            return engine

        pieces = stretches(fed & _with_lead_in(wanted, data.lengths), data.lengths)
        outputs.fill(restarted, readings, inputs, (rows for rows in pieces if wanted[rows].any()), wanted)
    return outputs._replace(estimates=data.as_estimated(outputs.estimates), std=data.as_estimated(outputs.std))


def _with_lead_in(wanted: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """In each episode, all from some rows before the first that is wanted to the last."""
    fed = np.zeros_like(wanted)
    for episode in stretches(np.ones_like(wanted), lengths):
        if len(rows := np.flatnonzero(wanted[episode])):
            fed[episode][max(rows[0] - LEAD_IN_ROWS, 0) : rows[-1] + 1] = True
    return fed


def _blocks(held: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """Numbered in time order."""
    folds = np.zeros(rows, int)
    for number, own in enumerate(held, 1):
        folds[own] = number
    return np.where(folds > 0, np.cumsum((np.diff(folds, prepend=0) != 0) & (folds > 0)), FITTED_ON)


def _basis(blocks: np.ndarray) -> str:
    if not (count := int(blocks.max())):
        return "The figures come from the whole record, as the saved model estimates it."
    if (share := (blocks != FITTED_ON).mean()) == 1:
        return (
            f"The record was cut into {count} blocks, and each was held out in turn: it was estimated by a model that "
            f"was fitted without it. All figures and plots show those estimates. The saved model was then fitted on "
            f"all rows. {_WITHIN_RECORD}"
        )
    return (
        f"{share:.0%} of the rows, in {count} block{'s' * (count > 1)}, were held out: they were "
        "estimated by a model that was fitted without them. All figures come from those rows. The others are drawn on "
        f"grey, as the saved model estimates them, which was fitted on all rows. {_WITHIN_RECORD}"
    )
