"""The findings of `kmhe evaluate`: a saved model on a table, with or without the lab's results."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import notes_hidden
from kmhe.evaluation.comparison import Comparison, composite_means
from kmhe.evaluation.verdicts import Errors
from kmhe.live.labs.source import Labs
from kmhe.live.planning import NO_TIME, Plan, make_plan
from kmhe.live.stream import Stream
from kmhe.online.fitted import Fitted
from kmhe.records.conversions import Converter
from kmhe.records.origin import sources_of
from kmhe.records.record import Episode
from kmhe.records.sampling import MAX_BRIDGED_PERIODS, Sampler
from kmhe.report.findings import Findings, Replayer
from kmhe.report.independence import check_independence
from kmhe.scoring import last_lab_values, state_errors
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import as_strings


def table_findings(
    comparison: Comparison, scores: Mapping[str, Any], labs: Labs | None = None, notes: Sequence[str] = ()
) -> Findings:
    """`scores` are those that the command prints, `labs` is what `compare` was given, and `notes` what it said."""
    intake = comparison.intake
    output = comparison.output
    stamps = comparison.stamps
    model = intake.model
    rows = comparison.plan.rows
    signals = np.vstack([to_floats(sheet.frame, intake.names) for sheet in output.sheets])[rows]
    readings = _as_channels(comparison, signals)
    truth = comparison.truth[rows]
    inputs, sensors = np.hsplit(readings, [len(model.columns.inputs)])
    independence = check_independence(model, Episode(inputs, sensors, truth))
    use_of_labs = "No lab result was used for that."
    if labs and intake.labs:
        use_of_labs = _describe_corrections(intake.labs.source, labs, scores["lab_results"])
    return Findings(
        model=model,
        basis=f"The saved model estimated each row from that row and earlier ones. {use_of_labs} {independence.basis}",
        cautions=independence.cautions,
        errors=_collect_errors(model, scores, truth),
        stamps=stamps._replace(values=stamps.values[rows]) if stamps else None,
        starts=_find_starts(comparison.plan.steps),
        blocks=independence.blocks,
        scored=np.ones(len(rows), bool),
        readings=readings,
        labs=truth,
        estimates=comparison.estimates[rows],
        std=comparison.std[rows],
        status=output.frame["status"].to_numpy(object)[rows],
        replay=_make_replayer(comparison, signals),
        reading=intake.options,
        instruments=output.engine.instrument_errors(),
        sources=sources_of(intake.sheets or output.sheets),
        notes=[*notes, *(f"From the fit: {note}" for note in model.details.notes)],
        corrections=scores.get("lab_results"),
    )


def _as_channels(comparison: Comparison, signals: Array) -> Array:
    """The rows as the model weighs them. A counter needs the period's grid, so a row between samples has no value."""
    intake = comparison.intake
    if not intake.model.conversions:
        return signals
    moved, _, grid, slots = Sampler(intake.on_change).take(signals, comparison.plan.steps)
    follows_gap = np.isin(np.arange(len(grid)), slots[moved[moved > 0] > MAX_BRIDGED_PERIODS])
    converted = Converter(intake.model.conversions, intake.names).convert(grid, follows_gap)
    channels = np.full((len(signals), converted.shape[1]), np.nan)
    channels[moved > 0] = converted[slots]
    return channels


def _collect_errors(model: Fitted, scores: Mapping[str, Any], truth: Array) -> list[Errors]:
    states = model.columns.states
    of_last = scores.get("rmse_of_last")
    if not of_last:  # Without `--labs`, a lab value counts as known from the next row on.
        last_values = last_lab_values(truth, model.scaling.states.mean)
        of_last = dict(zip(states, state_errors(last_values, truth).tolist(), strict=True))
    scored = {name: Errors(rmse, scores["rmse_of_mean"][name], of_last[name]) for name, rmse in scores["rmse"].items()}
    return [scored.get(name, Errors()) for name in states]


def _describe_corrections(source: str, labs: Labs, count: int) -> str:
    if labs.reported:
        when = f"its time in {', '.join(as_strings(labs.reported))}"
    elif labs.delay:
        when = f"{labs.delay} after its sample"
    else:
        when = "the row after its sample"
    return (
        f"{count:,} lab results from {source} corrected the estimates, each from {when}. "
        "A lab value is compared with the estimate that was made before it was known."
    )


def _find_starts(steps: Array) -> np.ndarray:
    """`Findings.starts`, from the periods since each row's predecessor. In a slow table, its usual step is no gap."""
    forward_steps = steps[np.isfinite(steps) & (steps > 0)]
    usual_step = float(np.median(forward_steps)) if len(forward_steps) else 1.0
    return np.append(True, steps[1:] > (MAX_BRIDGED_PERIODS + 0.5) * max(usual_step, 1.0))


def _make_replayer(comparison: Comparison, signals: Array) -> Replayer:
    """It feeds a `Stream`, so that gaps, batches and lab results act as they did the first time.

    A stream takes the table's own `signals`. So the readings that it is given tell it only which ones to leave empty.
    """
    intake = comparison.intake
    output = comparison.output
    model = intake.model
    n_states = len(model.columns.states)
    unstarted = Stream(model)  # holds the lab results, with none of them used yet
    with notes_hidden():  # they were all said the first time
        plan = make_plan(model.period, output.stamps, output.runs, intake.source)
        if intake.labs:
            plan = unstarted.ensure_lab_scheduler().add_rows(plan, output.stamps, output.batches)
            unstarted.ensure_lab_scheduler().add_results(intake.labs, output.stamps, len(output.frame))
    plan = plan.cut(plan.marks < NO_TIME)
    signal_of_channel = model.conversions.signal_of_each(model.columns.measured)
    first_channels = [signal_of_channel.index(name) for name in intake.names]

    def replay(fed: np.ndarray, readings: Array) -> Array:
        rows = np.flatnonzero(fed)
        fed_plan = _skip_other_rows(plan, rows)
        stream = Stream(model, None, intake.on_change)
        stream.lab_scheduler = copy.deepcopy(
            unstarted.lab_scheduler, {id(model): model}
        )  # The model is shared, not copied.
        is_empty = np.isnan(readings[:, first_channels]).all(axis=0)
        fed_readings = np.where(is_empty, np.nan, signals[rows])
        estimates_and_std, _ = stream.feed(fed_readings, fed_plan, intake.held_in(fed_plan.rows))
        estimates = np.full((len(fed), n_states), np.nan)
        estimates[rows] = composite_means(estimates_and_std[:, :n_states], fed_plan.steps, comparison.spans)
        return estimates

    return replay


def _skip_other_rows(plan: Plan, rows: np.ndarray) -> Plan:
    """The plan for these rows alone. Each takes over the periods and marks of the rows that are skipped before it."""
    group_starts = np.append(0, rows[:-1] + 1)
    stop = rows[-1] + 1
    steps = np.add.reduceat(plan.steps[:stop], group_starts)
    marks = np.maximum.reduceat(plan.marks[:stop], group_starts)
    return plan.cut(rows)._replace(steps=steps, marks=marks)
