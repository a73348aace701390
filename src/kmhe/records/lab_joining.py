"""Bring a training record's lab values into its samples, and complete them."""

from collections.abc import Sequence

import numpy as np

from kmhe.errors import KmheError
from kmhe.records.attaching import attach
from kmhe.records.censoring import impute_censored
from kmhe.records.combining import Combined
from kmhe.records.labs import lab_results
from kmhe.records.placing import Samples
from kmhe.tables.names import quote_names
from kmhe.tables.options import ReadingOptions


def join_lab_sheets(combined: Combined, states: Sequence[str], notes: list[str]) -> ReadingOptions:
    """Write the results of the lab sheets into the samples. Returns the options, with what was learned."""
    if not combined.lab_sheets:
        return combined.options
    samples = combined.samples
    period = combined.period
    results = lab_results(combined.lab_sheets, states, combined.reference if period else None, combined.options, notes)
    assert period is not None  # or `lab_results` has asked for a time column
    notes += [f"{source}: joined by time to the nearest sensor rows." for source in dict.fromkeys(results.source)]
    notes += attach(results, samples.times, combined.runs, samples.batches, period, samples.states, samples.sides)
    is_empty = np.asarray(np.isnan(samples.states).all(axis=0))
    unmatched = [name for state, name in enumerate(states) if is_empty[state] and state in results.state]
    if unmatched:
        raise KmheError(
            f"No value of {quote_names(unmatched)} falls at the time of a sensor row. "
            "Check the dates and the time zone."
        )
    return combined.options


def complete_lab_values(
    samples: Samples, states: Sequence[str], composite: tuple[int, ...], options: ReadingOptions, notes: list[str]
) -> ReadingOptions:
    """In place, drop the composite samples that begin before their episode, and impute the values past a limit."""
    rows = np.arange(len(samples.times))
    episode_start = np.maximum.accumulate(np.where(samples.starts, rows, 0))
    for state, name in enumerate(states):
        values = samples.states[:, state]
        sides = samples.sides[:, state]
        span = composite[state] if composite else 1
        if span > 1:
            lacks_rows = ~np.isnan(values) & (rows - span + 1 < episode_start)
            values[lacks_rows] = np.nan
            note = f"Each value of '{name}' counts as the mean of the {span} rows up to its time."
            if lacks_rows.any():
                note += f" {lacks_rows.sum()} whose rows are not all there were left out."
            notes.append(note)
        if sides[~np.isnan(values)].any():
            values[:], note = impute_censored(name, values, sides, samples.readings)
            notes.append(note)
    return options
