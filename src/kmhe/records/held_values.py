"""Find the real lab values in a column that a historian has filled between samples."""

import numpy as np

from kmhe.arrays import Array
from kmhe.records.shutdowns import stretches

_FEWEST_SAMPLES = 5
_LONGEST_SPACING = 400  # rows
_MOST_ROWS = 5000  # in which a regular spacing is looked for


def real_values(values: Array, times: Array, readings: Array, kind: str | None) -> tuple[np.ndarray, str]:
    """Which of the values, in time order and without NaN, are samples. Also the kind that they were taken for.

    `kind` is what the user says. The kind returned may also be "coarse": real, although most values repeat.
    """
    every = np.ones(len(values), dtype=bool)
    if kind == "real" or len(values) < (3 if kind else 3 * _FEWEST_SAMPLES):
        return every, "real"
    changes = np.append(True, np.diff(values) != 0)
    lengths = np.diff(np.flatnonzero(np.append(changes, True)))
    if kind == "held" or (kind is None and changes.mean() < 0.55 and _is_held(values[changes], lengths)):
        # A first value that lasts less long than the others was sampled before the table begins.
        changes[0] = len(lengths) < 3 or lengths[0] >= np.median(lengths[1:-1])
        return changes, "held"
    if (knots := _knots(values, times, readings, kind is not None)) is not None:
        return knots, "interpolated"
    return every, "coarse" if changes.mean() < 0.55 and len(lengths) >= _FEWEST_SAMPLES else "real"


def _is_held(levels: Array, lengths: np.ndarray) -> bool:
    """A coarse analyser moves by one digit, at any time, and flickers. A held value jumps, and often on a schedule."""
    inner = lengths[1:-1]
    if len(lengths) < _FEWEST_SAMPLES or np.mean(inner == 1) > 0.15:
        return False
    jumps, distinct = np.diff(levels), np.unique(levels)
    by_one_digit = np.mean(np.abs(jumps) < 1.5 * np.diff(distinct).min())
    usual = np.bincount(inner).argmax()
    on_schedule = usual > 1 and np.mean(inner == usual) >= 0.4 and np.mean(inner % usual == 0) >= 0.95
    if on_schedule and len(distinct) > 2 and (by_one_digit < 0.8 or np.mean(jumps[1:] * jumps[:-1] < 0) > 0.2):
        return True
    return bool(by_one_digit < 0.5 and len(distinct) > min(0.3 * len(levels), 10))


def _last_digit(values: Array) -> float:
    """The size of the last digit that is written."""
    size = float(np.abs(values).max()) or 1.0
    for digits in range(10):
        if np.abs(values - np.round(values, digits)).max() < 1e-12 * size:
            return 10.0**-digits
    return 2e-7 * size  # historians store single precision


def _knots(values: Array, times: Array, readings: Array, told: bool) -> np.ndarray | None:
    """The rows at which straight pieces meet, if the column is made of such and they meet at an angle."""
    digit, steps = _last_digit(values), np.diff(times)
    if (steps <= 0).any():
        times, steps = np.arange(len(values), dtype=float), np.ones(len(steps))
    slopes = np.diff(values) / steps
    bends = np.abs(np.diff(slopes)) * np.minimum(steps[1:], steps[:-1])
    bent = bends > 2.01 * digit
    if not told and (bent.mean() > 0.51 or np.mean(slopes == 0) > 0.5):
        return None
    rows = _regular_knots(values, times, digit)
    if rows is None:
        # A sample between two rows bends both, and the one that bends more is the nearer.
        edges = stretches(bent)
        if told:
            peaks = [np.arange(a, b) if b - a > 2 else [a + bends[a:b].argmax()] for a, b in edges]
            rows = 1 + np.concatenate([[], *peaks]).astype(int)
        else:
            rows = np.array([1 + a + bends[a:b].argmax() for a, b in edges], dtype=int)
            if (
                len(rows) < _FEWEST_SAMPLES
                or np.mean(np.diff(edges) <= 2) < 0.9
                or np.median(bends[rows - 1]) < 5 * digit
            ):
                return None
    if not told and _is_integral(slopes, readings):
        return None
    knots = np.zeros(len(values), dtype=bool)
    knots[rows] = True
    return knots if knots.any() else None


def _regular_knots(values: Array, times: Array, digit: float) -> np.ndarray | None:
    """Knots on a schedule show even where rounding hides each bend: lines through them fit, and through others not."""
    count, values, times = len(values), values[:_MOST_ROWS], times[:_MOST_ROWS]

    def misfit(first: int, spacing: int) -> float:
        rows = np.arange(first, len(values), spacing)
        errors = np.abs(np.interp(times, times[rows], values[rows]) - values)[rows[0] : rows[-1]]
        return float(np.quantile(errors, 0.98))

    for spacing in range(min(_LONGEST_SPACING, len(values) // _FEWEST_SAMPLES), 1, -1):
        half = spacing // 2
        bends = np.abs(values[2 * half :] - 2 * values[half:-half] + values[: -2 * half])
        phases = np.arange(half, len(values) - half) % spacing
        first = int((np.bincount(phases, bends) / np.bincount(phases)).argmax())
        if misfit(first, spacing) <= 1.01 * digit and misfit((first + half) % spacing, spacing) > 4 * digit:
            return np.arange(first, count, spacing)
    return None


def _is_integral(slopes: Array, readings: Array) -> bool:
    """Whether a reading sets the slope, as a current does for a charge. Then the straight pieces are real."""
    for column in (*readings[1:].T, *readings[:-1].T):
        known = ~np.isnan(column)
        varies = known.sum() > 2 and column[known].std() and slopes[known].std()
        if varies and abs(np.corrcoef(column[known], slopes[known])[0, 1]) > 0.9:
            return True
    return False
