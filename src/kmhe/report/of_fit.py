"""The findings of a fit: each held-out block as the model that was fitted without it estimates it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.verdicts import errors_by_state
from kmhe.fitting.data import TrainingData
from kmhe.fitting.replay import LEAD_IN_ROWS, run_stretches
from kmhe.fitting.route import Fit
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.errors import InstrumentError
from kmhe.records.record import Episode, Record, join_episodes
from kmhe.report.findings import FITTED_ON, Findings, episode_starts

_WITHIN_RECORD = (
    "The same blocks served to choose the model's settings and the width of its band, and they lie within the record. "
    "So the figures cannot show how the plant will change afterwards."
)
_OWN_ROWS = (
    "The model does far worse on its own record than on held-out rows, so these figures are those on the rows that it "
    "was fitted on. They are no independent test."
)


class _Outputs(NamedTuple):
    estimates: Array  # (T, n_x), NaN where nothing was estimated
    std: Array  # (T, n_x)
    status: np.ndarray  # (T,)


def fit_findings(fit: Fit, record: Record, notes: Sequence[str] = ()) -> Findings:
    """`record` is what was fitted, and `notes` are those from reading it."""
    model = fit.model
    errors = errors_by_state(model)
    whole = join_episodes(fit.data.episodes)
    tests = [(fold_model, fold.held) for fold, fold_model in fit.by_fold] or [(model, np.ones(whole.rows, bool))]
    scored = np.logical_or.reduce([rows for _, rows in tests])
    blocks = _number_blocks([fold.held for fold, _ in fit.by_fold], whole.rows)

    outputs = _run_models(fit.data, tests, whole)
    of_saved_model = _run_models(fit.data, [(model, ~scored)], whole)
    for values, other_values in zip(outputs, of_saved_model, strict=True):
        values[~scored] = other_values[~scored]

    def replay(fed: np.ndarray, readings: Array) -> Array:
        inputs, sensors = np.hsplit(readings, [len(model.columns.inputs)])
        return _run_models(fit.data, tests, Episode(inputs, sensors, whole.states), fed).estimates

    return Findings(
        model=model,
        basis=_describe_basis(blocks),
        cautions=[] if fit.by_fold else [_OWN_ROWS],
        errors=[errors[name] for name in model.columns.states],
        stamps=record.stamps,
        starts=episode_starts(fit.data.lengths),
        blocks=blocks,
        scored=scored,
        readings=np.hstack([whole.inputs, whole.sensors]),
        labs=whole.states,
        estimates=outputs.estimates,
        std=outputs.std,
        status=outputs.status,
        replay=replay,
        reading=model.details.reading,
        instruments=_last_instrument_errors(model, whole),
        sources=record.origin.sources if record.origin else (),
        notes=[*notes, *model.details.notes],
    )


def _run_models(
    data: TrainingData, tests: Sequence[tuple[Fitted, np.ndarray]], whole: Episode, fed: np.ndarray | None = None
) -> _Outputs:
    """Each model estimates the rows that are marked for it, in the same way as for the errors that `fit` prints."""
    estimates = np.full(whole.states.shape, np.nan)
    std = np.full(whole.states.shape, np.nan)
    status = np.full(whole.rows, "ok", object)
    for model, wanted in tests:
        for rows, batch in run_stretches(model, whole, data.lengths, wanted, fed=fed):
            kept = wanted[rows]
            estimates[rows][kept] = batch.x[kept]
            std[rows][kept] = batch.std[kept]
            status[rows][kept] = np.array(batch.status, object)[kept]
    return _Outputs(data.as_estimated(estimates), data.as_estimated(std), status)


def _last_instrument_errors(model: Fitted, whole: Episode) -> list[InstrumentError]:
    latest = whole.cut(-LEAD_IN_ROWS)
    engine = Engine(model, in_record=True)
    engine.run(latest.inputs, latest.sensors)
    return engine.instrument_errors()


def _number_blocks(held_by_fold: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    """`Findings.blocks`. A fold may hold out several blocks, and they are numbered in time order."""
    fold_numbers = np.zeros(n_rows, int)
    for number, held in enumerate(held_by_fold, 1):
        fold_numbers[held] = number
    is_held = fold_numbers > 0
    starts_block = is_held & (np.diff(fold_numbers, prepend=0) != 0)
    return np.where(is_held, np.cumsum(starts_block), FITTED_ON)


def _describe_basis(blocks: np.ndarray) -> str:
    count = int(blocks.max())
    held_share = (blocks != FITTED_ON).mean()
    if not count:
        return "The figures come from the whole record, as the saved model estimates it."
    if held_share == 1:
        return (
            f"The record was cut into {count} blocks, and each was held out in turn: it was estimated by a model that "
            f"was fitted without it. All figures and plots show those estimates. The saved model was then fitted on "
            f"all rows. {_WITHIN_RECORD}"
        )
    return (
        f"{held_share:.0%} of the rows, in {count} {'block' if count == 1 else 'blocks'}, were held out: they were "
        "estimated by a model that was fitted without them. All figures come from those rows. The others are drawn on "
        f"grey, as the saved model estimates them, which was fitted on all rows. {_WITHIN_RECORD}"
    )
