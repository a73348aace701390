"""Bring a training record's lab values into its samples, complete them, and learn the lab's part of the schema."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.attaching import MAX_LAB_DISTANCE, attach, nearest_rows
from kmhe.records.censoring import impute_censored, means_not_determined
from kmhe.records.column_reader import ColumnReader, Finding, Purpose, option_by_state
from kmhe.records.combining import Combined
from kmhe.records.filled_values import run_lengths
from kmhe.records.lab_column import UNSTATED, LabColumn
from kmhe.records.lab_regression import running_means
from kmhe.records.labs import as_results, read_lab_sheets
from kmhe.records.placing import Samples
from kmhe.records.settings import HELD_VALUES
from kmhe.tables.lab_schema import Labels, LabSchema
from kmhe.tables.limits import fill_limits, measured_range
from kmhe.tables.names import quote_names
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import Schema


def join_lab_sheets(combined: Combined, states: Sequence[str], notes: list[str]) -> ReadingOptions:
    """Write the results of the lab sheets into the samples. Returns the options, with what was learned."""
    samples = combined.samples
    findings = [finding for of_table in pd.unique(samples.lab_findings) for finding in of_table.by_state]
    if combined.lab_sheets:
        findings += _attach_lab_sheets(combined, states, notes)
    samples.has_result[:] = ~np.isnan(samples.states)
    samples.lacks_limit[:] = np.abs(samples.sides) == UNSTATED
    samples.sides[:] = np.sign(samples.sides)

    schema = LabSchema()
    period = combined.period.length if combined.period else 1.0
    for state, name in enumerate(states):
        if own := [finding for finding in findings if finding.state == name]:
            schema = _learn_state(schema, own, samples.states[:, state], period)
    return _with_labs(combined.options, schema)


def complete_lab_values(
    samples: Samples, states: Sequence[str], composite: tuple[int, ...], options: ReadingOptions, notes: list[str]
) -> ReadingOptions:
    """In place, drop the composite samples that begin before their episode, and impute the values past a limit.

    Returns the options, with what ND and TNTC stand for.
    """
    schema = options.schema.labs if options.schema else LabSchema()
    declared = option_by_state(options.not_detected, states)
    rows = np.arange(len(samples.times))
    episode_start = np.maximum.accumulate(np.where(samples.starts, rows, 0))
    for state, name in enumerate(states):
        values = samples.states[:, state]
        sides = samples.sides[:, state]
        lost = schema.counts.get(name, 0) - int(samples.has_result[:, state].sum())
        if lost > 0:
            notes.append(f"Left out {lost} result(s) of '{name}' with their rows, as in a shutdown or with --exclude.")
        span = composite[state] if composite else 1
        if span > 1:
            lacks_rows = ~np.isnan(values) & (rows - span + 1 < episode_start)
            values[lacks_rows] = np.nan
            notes.append(f"Each value of '{name}' counts as the mean of the {span} rows up to its time.")
            if lacks_rows.any():
                notes.append(f"Left out {lacks_rows.sum()} result(s) of '{name}' whose rows are not all there.")
        schema = _settle_limits(schema, samples, state, name, declared[name], notes)
        if sides[~np.isnan(values)].any():
            values[:], note = impute_censored(name, values, sides, samples.readings)
            notes.append(note)
    return _with_labs(options, schema)


def _attach_lab_sheets(combined: Combined, states: Sequence[str], notes: list[str]) -> list[Finding]:
    samples = combined.samples
    period = combined.period
    features: list[Array] = []  # of all rows; made only if a column of labels needs them

    def find_features(column: LabColumn) -> Array:
        assert period is not None
        if not features:
            features.append(running_means(samples.readings, np.arange(len(samples.times))))
        results = as_results(column, 0, combined.options.batch)
        rows, distances = nearest_rows(results, samples.times, combined.runs, samples.batches)
        return np.where(distances[:, None] <= MAX_LAB_DISTANCE * period.length, features[0][rows], np.nan)

    reader = ColumnReader(states, combined.options, notes, Purpose.FIT, find_features=find_features)
    results = read_lab_sheets(reader, combined.lab_sheets, combined.reference if period else None)
    assert period is not None  # or `read_lab_sheets` has asked for a time column
    notes += [f"{source}: joined by time to the nearest sensor rows." for source in dict.fromkeys(results.source)]
    notes += attach(results, samples.times, combined.runs, samples.batches, period, samples.states, samples.sides)
    is_empty = np.asarray(np.isnan(samples.states).all(axis=0))
    unmatched = [name for state, name in enumerate(states) if is_empty[state] and state in results.state]
    if unmatched:
        raise KmheError(
            f"No value of {quote_names(unmatched)} falls at the time of a sensor row. "
            "Check the dates and the time zone."
        )
    return reader.findings


def _learn_state(schema: LabSchema, findings: list[Finding], values: Array, period: float) -> LabSchema:
    """Add a state, from what its sheets have shown and its results in the samples, (rows,)."""
    main = max(
        findings, key=lambda finding: (finding.kind != "real", finding.value_count)
    )  # a filled kind lets real ones by
    rows = np.flatnonzero(~np.isnan(values))
    steps = np.diff(rows)
    if main.kind == "interpolated":
        distance = HELD_VALUES.adjacent * max(main.step / period, 1)
    else:
        distance = max(HELD_VALUES.adjacent, HELD_VALUES.held_distance * float(np.median(steps)) if len(steps) else 0)
    repeats = run_lengths(np.append(False, (np.diff(values[rows]) == 0) & (steps <= distance)))
    beside = (*schema.beside_readings, main.state) if main.has_readings else schema.beside_readings
    return _add(
        replace(schema, beside_readings=beside),
        main.state,
        counts=len(rows),
        kinds=main.kind,
        fill_distance=float(distance),
        longest_repeat=int(repeats.max()),
        replicate_range=max(finding.replicate_range for finding in findings),
        required_labels=_shared_labels([finding.required_labels for finding in findings]),
        usual_labels=_shared_labels([finding.usual_labels for finding in findings]),
    )


def _shared_labels(by_sheet: list[Labels]) -> Labels:
    """The columns that every sheet has, with the labels of them all."""
    shared = [name for name in by_sheet[0] if all(name in found for found in by_sheet)]
    return {name: tuple(dict.fromkeys(label for found in by_sheet for label in found[name])) for name in shared}


def _settle_limits(
    schema: LabSchema, samples: Samples, state: int, name: str, declared: str | None, notes: list[str]
) -> LabSchema:
    """Decide what ND and TNTC stand for, and apply that to the samples in place."""
    values = samples.states[:, state]
    sides = samples.sides[:, state]
    lowest, highest = measured_range(values, sides)
    if np.isnan(lowest):
        return schema
    lacks_limit = samples.lacks_limit[:, state] & ~np.isnan(values)
    values[:] = np.where(lacks_limit, fill_limits(np.full(len(values), np.nan), sides, lowest, highest), values)
    schema = _add(schema, name, lowest=lowest, highest=highest)
    if not declared and not (sides[~np.isnan(values)] < 0).any():
        return schema
    limit: float | None = lowest
    is_nd = lacks_limit & (sides < 0)
    if declared:
        limit = None if declared == "missing" else float(declared)
    elif means_not_determined(values, sides, is_nd, samples.readings):
        limit = None
        values[is_nd] = np.nan
        notes.append(
            f"Left out {is_nd.sum()} result(s) of '{name}' that say ND. The readings show nothing low at those times, "
            "so it was taken for 'not determined'. If it lies below a limit, give that with --not-detected."
        )
    return _add(schema, name, not_detected=limit)


def _add(schema: LabSchema, state: str, **entries: Any) -> LabSchema:
    """A copy with an entry for the state in each of the named mappings."""
    changes: dict[str, Any] = {name: {**getattr(schema, name), state: entry} for name, entry in entries.items()}
    return replace(schema, **changes)


def _with_labs(options: ReadingOptions, labs: LabSchema) -> ReadingOptions:
    return replace(options, schema=replace(options.schema or Schema(), labs=labs))
