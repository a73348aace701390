"""Columns that say nothing of their own: constants, duplicates, renamed tags, and copies of a lab value."""

from collections.abc import Iterator

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.findings import Finding, option
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet

_SINGLE_PRECISION = 1e-6
_MOST_DECIMALS = 6


def find_constants(sheet: Worksheet) -> Iterator[Finding]:
    for number in np.flatnonzero(np.fmin.reduce(sheet.values) == np.fmax.reduce(sheet.values)):
        consequence = "its estimate is that value" if number in sheet.states else "it tells nothing"
        yield Finding(sheet.names[number], "constant", f"is constant, so {consequence}")


def find_duplicates(sheet: Worksheet) -> Iterator[Finding]:
    """Each reading that is perfectly correlated with an earlier one, and each such state."""
    for group in (sheet.witnesses(sheet.measured), list(sheet.states)):
        scaled = statistics.standardise(sheet.values[:, group])
        products = scaled.T @ scaled
        norms = np.sqrt(np.outer(products.diagonal(), products.diagonal()))
        same = np.tril(np.abs(products) > SETTINGS.duplicate_correlation * norms, -1)
        for position in np.flatnonzero(same.any(axis=1)):
            original = sheet.names[group[same[position].argmax()]]
            seen = f"is a duplicate of {original!r}, up to its unit, and adds nothing"
            yield Finding(sheet.names[group[position]], "duplicate", seen)


def find_renamed(sheet: Worksheet) -> Iterator[Finding]:
    """Pairs of one role, of which one ends about where the other begins, with values alike."""
    rows = len(sheet.values)
    for role in (sheet.inputs, sheet.sensors, sheet.states):
        partial = [column for column in map(sheet.column, role) if len(column.rows) >= SETTINGS.min_values]
        partial = [column for column in partial if np.ptp(column.rows) < rows - SETTINGS.min_values]
        ends = {column.number: _quantiles(column.values[-SETTINGS.unit_window :]) for column in partial}
        beginnings = {column.number: _quantiles(column.values[: SETTINGS.unit_window]) for column in partial}
        for old in partial:
            successors = [new for new in partial if _takes_over(old, new)]
            distances = [_distance(ends[old.number], beginnings[new.number]) for new in successors]
            if successors and min(distances) < SETTINGS.max_renamed_distance:
                new = successors[int(np.argmin(distances))]
                seen = (
                    f"ends at {sheet.time(old.rows[-1])}, and {new.name!r} begins at {sheet.time(new.rows[0])} with "
                    "similar values, so they look like one tag that was renamed"
                )
                advice = f"If so, join them with {option('--rename', f'{old.name}={new.name}')}."
                yield Finding(old.name, "renamed", seen, advice)


def _takes_over(old: Column, new: Column) -> bool:
    spacing = (old.rows[-1] - old.rows[0]) / (len(old.rows) - 1)
    slack = max(SETTINGS.max_seam_share * (new.rows[-1] - old.rows[0]), SETTINGS.max_seam_values * spacing)
    is_later = new.rows[0] - old.rows[0] > slack / 2 and new.rows[-1] - old.rows[-1] > SETTINGS.min_values
    return bool(is_later and abs(new.rows[0] - old.rows[-1]) <= slack)


def _quantiles(values: Array) -> Array:
    return np.asarray(np.quantile(values, [0.05, 0.5, 0.95]))


def _distance(first: Array, second: Array) -> float:
    """Between two sets of quantiles, in their mean width."""
    width = (np.ptp(first) + np.ptp(second)) / 2
    return float(np.abs(first - second).max() / max(width, 1e-9 * abs(first[1]), 1e-300))


def find_lab_copies(sheet: Worksheet) -> Iterator[Finding]:
    """Readings that are a state's results, up to a delay, a unit and rounding.

    A copy shows either in the lab's own rows, or in its new values: each is then the latest result, or one some back.
    """
    numbers = sheet.witnesses(sheet.measured)
    if not sheet.states or not numbers:
        return
    new_rows = np.column_stack([_rows_of_new_values(sheet.column(number)) for number in numbers])
    new_values = sheet.values[new_rows, numbers]
    found = set()
    for state in statistics.spread_evenly(np.array(sheet.states), SETTINGS.max_copied_states):
        lab = sheet.column(state)
        if len(lab.rows) < SETTINGS.min_values:
            continue
        sample = statistics.spread_evenly(np.arange(len(lab.rows)), SETTINGS.max_copy_pairs)
        at_lab_rows = sheet.values[lab.rows[sample]][:, numbers]
        pairings = [(at_lab_rows, np.broadcast_to(lab.values[sample, None], at_lab_rows.shape))]
        latest = np.searchsorted(lab.rows, new_rows, side="right") - 1
        for back in range(-1, SETTINGS.max_results_back + 1):
            pairings.append((new_values, lab.values[np.clip(latest - back, 0, len(lab.rows) - 1)]))
        correlations = np.abs([_correlations(*pairing) for pairing in pairings])  # (pairings, columns)
        for position in np.flatnonzero(correlations.max(axis=0) > SETTINGS.min_copy_correlation).tolist():
            best = {0, int(correlations[:, position].argmax())}
            is_copy = any(_is_copy(*(side[:, position] for side in pairings[pairing])) for pairing in best)
            if is_copy and position not in found:
                found.add(position)
                yield _copy_finding(sheet.names[numbers[position]], lab.name)


def _rows_of_new_values(column: Column) -> np.ndarray:
    """Always as many, so that the columns stack. A column with fewer repeats them."""
    rows = column.rows[np.diff(column.values, prepend=np.nan) != 0]
    return np.resize(statistics.spread_evenly(rows, SETTINGS.max_copy_pairs), SETTINGS.max_copy_pairs)


def _correlations(first: Array, second: Array) -> Array:
    return np.asarray(np.mean(statistics.standardise(first) * statistics.standardise(second), axis=0))


def _is_copy(readings: Array, results: Array) -> bool:
    """Whether most readings are a straight line of the results, to within the rounding of either."""
    pairs = np.unique(np.column_stack([readings, results])[~np.isnan(readings)], axis=0)
    if len(pairs) < SETTINGS.min_values:
        return False
    readings, results = pairs.T
    if min(len(np.unique(readings)), len(np.unique(results))) < SETTINGS.min_copy_levels:
        return False
    misses = np.abs(readings - statistics.predict_trimmed(results[:, None], readings))
    rounding = np.maximum(_resolutions(readings), _resolutions(results) * readings.std() / results.std())
    return bool(np.mean(misses <= SETTINGS.copy_rounding * rounding) >= SETTINGS.min_copied_share)


def _resolutions(values: Array) -> Array:
    """For each value, the size of its last digit, or of the least step between two values if that is more."""
    least = max(np.diff(np.unique(values)).min(), _SINGLE_PRECISION * np.abs(values).max())
    resolutions = np.full(len(values), least)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        resolutions[np.round(values, decimals) == values] = max(10.0**-decimals, least)
    return resolutions


def _copy_finding(name: str, state: str) -> Finding:
    seen = f"repeats the lab values of {state!r}, up to a delay, a unit and rounding"
    advice = (
        "If it is a copy of them, the printed errors are too good, since in service it is old or absent: "
        "take it out of --sensors and --inputs, and give the results to `estimate` with --labs."
    )
    return Finding(name, f"copy of {state!r}", seen, advice, is_misleading=True)
