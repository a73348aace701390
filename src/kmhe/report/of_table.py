"""The findings of `kmhe evaluate`: a saved model on a table, with or without the lab's results."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import notes_hidden
from kmhe.evaluation.comparison import Comparison, as_sampled
from kmhe.evaluation.verdicts import Errors
from kmhe.live.labs.source import Labs
from kmhe.live.planning import NO_TIME, make_plan
from kmhe.live.stream import Stream
from kmhe.records.origin import sources_of
from kmhe.records.record import Episode
from kmhe.records.sampling import MOST_BRIDGED
from kmhe.report.findings import Findings, Replayer
from kmhe.report.independence import independence
from kmhe.scoring import state_errors
from kmhe.tables.options import listed_values
from kmhe.tables.reading import numeric
from kmhe.tables.stamps import as_dates


def table_findings(
    comparison: Comparison, scores: Mapping[str, Any], labs: Labs | None = None, notes: Sequence[str] = ()
) -> Findings:
    """`scores` are those that the command prints, and `labs` is what `compare` was given."""
    intake, found = comparison.intake, comparison.found
    model, plan = intake.model, found.plan.cut(found.plan.marks < NO_TIME)
    readings = np.vstack([numeric(sheet.frame, intake.names) for sheet in found.sheets])[plan.rows]
    truth, estimates = comparison.truth[plan.rows], comparison.estimates[plan.rows]
    stamps = as_dates(found.stamps) if found.stamps and model.period and model.period.in_seconds else found.stamps
    inputs = len(model.columns.inputs)
    blocks, basis, cautions = independence(model, Episode(readings[:, :inputs], readings[:, inputs:], truth))
    of_last = scores.get("rmse_of_last") or dict(
        zip(model.columns.states, errors_of_last(truth, model.scaling.states.mean), strict=True)
    )
    corrections = _corrections(intake.labs.source, labs, scores["lab_results"]) if labs and intake.labs else ""
    return Findings(
        model=model,
        basis=f"The saved model estimated each row from that row and earlier ones. "
        f"{corrections or 'No lab result was used for that.'} {basis}",
        cautions=cautions,
        errors=[
            Errors(scores["rmse"][name], scores["rmse_of_mean"][name], of_last[name])
            if name in scores["rmse"]
            else Errors()
            for name in model.columns.states
        ],
        stamps=stamps._replace(values=stamps.values[plan.rows]) if stamps else None,
        starts=_starts(plan.steps),
        blocks=blocks,
        scored=np.ones(len(truth), bool),
        readings=readings,
        labs=truth,
        estimates=estimates,
        std=comparison.std[plan.rows],
        status=found.frame["status"].to_numpy(object)[plan.rows],
        replay=_replayer(comparison),
        reading=intake.options,
        sources=sources_of(intake.sheets or found.sheets),
        notes=[*notes, *(f"From the fit: {note}" for note in model.details.notes)],
        corrections=scores.get("lab_results"),
    )


def errors_of_last(labs: Array, mean: Array) -> list[float]:
    """Of answering each lab value with the one before it, and the first with the training mean."""
    last = pd.DataFrame(labs).ffill().shift().fillna(pd.Series(mean)).to_numpy()
    return list(state_errors(last, labs).tolist())


def _corrections(source: str, labs: Labs, count: int) -> str:
    when = f"{labs.delay} after its sample" if labs.delay else "the row after its sample"
    when = f"its time in {', '.join(listed_values(labs.reported))}" if labs.reported else when
    return (
        f"{count:,} lab results from {source} corrected the estimates, each from {when}. "
        "A lab value is compared with the estimate that was made before it was known."
    )


def _starts(steps: Array) -> np.ndarray:
    """In a table that is slower than the model, a usual step is no gap."""
    moves = steps[np.isfinite(steps) & (steps > 0)]
    usual = float(np.median(moves)) if len(moves) else 1.0
    return np.append(True, steps[1:] > (MOST_BRIDGED + 0.5) * max(usual, 1.0))


def _replayer(comparison: Comparison) -> Replayer:
    """Through a stream, so that gaps, batches and lab results act as they did. Rows left out count as a gap."""
    intake, found = comparison.intake, comparison.found
    model, fresh = intake.model, Stream(intake.model)
    with notes_hidden():  # they were all said the first time
        plan = make_plan(model.period, found.stamps, found.runs, intake.source)
        if intake.labs:
            plan = fresh.open_desk().lay_out(plan, found.stamps, found.batches)
            fresh.open_desk().enter(intake.labs, found.stamps, len(found.frame))
    plan = plan.cut(plan.marks < NO_TIME)

    def replay(fed: np.ndarray, readings: Array) -> Array:
        rows, stream = np.flatnonzero(fed), Stream(model, None, intake.on_change)
        stream.desk = copy.deepcopy(fresh.desk, {id(model): model})
        since, upto = np.append(0, rows[:-1] + 1), slice(rows[-1] + 1)
        own = plan.cut(rows)._replace(
            steps=np.add.reduceat(plan.steps[upto], since), marks=np.maximum.reduceat(plan.marks[upto], since)
        )
        estimates = np.full((len(fed), len(model.columns.states)), np.nan)
        numbers, _ = stream.feed(readings[rows], own)
        estimates[rows] = as_sampled(numbers[:, : estimates.shape[1]], own.steps, comparison.spans)
        return estimates

    return replay
