"""Single lab results that neither the readings nor the neighbouring results explain."""

from collections.abc import Callable, Iterator

import numpy as np

from kmhe.arrays import Array, Mask, true_runs
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet


def find_lab_errors(sheet: Worksheet) -> Iterator[Finding]:
    """A result that fits once its decimal point is moved is left out. Any other may be real, and is only named."""
    readings = statistics.standardise(statistics.interpolate(sheet.values[:, sheet.witnesses(sheet.measured)]))
    for column in sheet.to_check(sheet.states):
        expected, is_gross, is_slip = _judge(column.values, _likeliest_readings(column, readings))
        is_logged = np.median(np.diff(column.rows)) == 1
        if is_logged and column.rows[0] == 0:  # The readings do not tell how the plant was started.
            is_slip[0] = False
        is_far = np.abs(column.values - expected) > _spread(column.values) / 2
        is_doubtful = is_gross & ~is_slip & is_far & _beyond_the_rest(column.values, is_gross)
        if is_doubtful.sum() > is_slip.sum() + 1:  # Among so many, some fit by chance.
            is_doubtful |= is_slip
        elif is_slip.any():
            seen = f"seems to have a slipped decimal point {_examples(sheet, column, expected, is_slip)}"
            yield Finding(column.name, "slipped decimal", seen, left_out=column.rows[is_slip])
        if is_doubtful.any() and not is_logged:  # Among all rows, some have a true peak.
            seen = (
                f"has {is_doubtful.sum():,} result(s) far from what the readings suggest, "
                f"{_examples(sheet, column, expected, is_doubtful)}"
            )
            yield Finding(column.name, "odd results", seen, "If they are wrong, leave them out with --exclude.")


def _spread(values: Array) -> float:
    return float(np.ptp(np.quantile(values, [0.05, 0.95])))


def _likeliest_readings(column: Column, readings: Array) -> Array:
    """(results, regressors)"""
    sample = statistics.spread_evenly(np.arange(len(column.rows)))
    tamed = np.clip(column.values[sample], *np.quantile(column.values[sample], [0.1, 0.9]))
    likeness = (tamed - tamed.mean()) @ readings[column.rows[sample]]
    chosen = statistics.strongest(likeness, statistics.regressor_count(len(column.rows)))
    return readings[np.ix_(column.rows, chosen)]


def _judge(results: Array, readings: Array) -> tuple[Array, Mask, Mask]:
    """What a robust regression expects of each result, which miss that grossly, and which of those are slips.

    Positive results are judged by their logarithms too. That shows one ten times too low where the readings tell
    little, and it alone counts for a quantity that is skewed.
    """
    expected = statistics.predict_trimmed(readings, results)
    is_gross, is_slip = _misses(results, expected, np.asarray)
    if results.min() <= 0:
        return expected, is_gross, is_slip
    by_ratio = np.exp(statistics.predict_trimmed(readings, np.log(results)))
    has_odd_ratio, is_slip_by_ratio = _misses(results, by_ratio, np.log)
    if np.quantile(np.abs(results - by_ratio), 0.9) < np.quantile(np.abs(results - expected), 0.9):
        return by_ratio, has_odd_ratio, is_slip_by_ratio
    is_slip_by_ratio &= _beyond_the_rest(results, has_odd_ratio) & ~_fits(results, expected)
    return expected, is_gross, is_slip | is_slip_by_ratio


def _fits(results: Array, expected: Array) -> Mask:
    misses = results - expected
    return np.abs(misses) < SETTINGS.max_ordinary_miss * statistics.robust_size(misses)


def _misses(results: Array, expected: Array, scale: Callable[[Array], Array]) -> tuple[Mask, Mask]:
    """The results that miss grossly on this scale, and those of them that fit once the decimal point is moved."""
    misses = scale(results) - scale(expected)
    scatter = max(statistics.robust_size(misses), SETTINGS.min_lab_scatter * _spread(scale(results)))
    is_gross = _isolated(_stand_apart(misses, SETTINGS.min_lab_miss * scatter))
    decades = np.log10(results / expected)
    moved = results / 10 ** np.round(decades)
    fits_when_moved = np.abs(scale(moved) - scale(expected)) < SETTINGS.max_ordinary_miss * scatter
    # If the readings expect what the lab never finds, it is they that are wrong.
    low, high = np.quantile(results[~is_gross], [0, 1])
    fits_when_moved &= (moved > low / SETTINGS.slip_reach) & (moved < high * SETTINGS.slip_reach) | (low <= 0)
    return is_gross, is_gross & fits_when_moved & (np.abs(decades) > SETTINGS.min_decade_step)


def _stand_apart(misses: Array, least: float) -> Mask:
    """Each sign is judged on its own, since most quantities are skewed."""
    if not least > 0:
        return np.zeros(len(misses), bool)
    return (misses >= statistics.detachment(misses, least)) | (-misses >= statistics.detachment(-misses, least))


def _isolated(suspect: Mask) -> Mask:
    """Without the longer runs, which are events of the plant, and with none if they are too many to be mistakes."""
    isolated = np.zeros(len(suspect), bool)
    if suspect.mean() <= SETTINGS.max_lab_error_share:
        for run in true_runs(suspect):
            isolated[run] = run.stop - run.start <= SETTINGS.max_lab_errors_running
    return isolated


def _beyond_the_rest(values: Array, suspect: Mask) -> Mask:
    rest = values[~suspect]
    return np.asarray((values > rest.max(initial=-np.inf)) | (values < rest.min(initial=np.inf)))


def _examples(sheet: Worksheet, column: Column, expected: Array, chosen: Mask) -> str:
    positions = np.flatnonzero(chosen)
    examples = [
        f"at {sheet.time(column.rows[at])} ({column.values[at]:g} for about {expected[at]:.3g})"
        for at in positions[: SETTINGS.max_examples]
    ]
    more = len(positions) - len(examples)
    return ", ".join(examples) + (f" and {more:,} more time(s)" if more else "")
