"""Find the real lab values in a column that a historian has filled between samples.

A held column is a staircase, and its samples are where it changes. An interpolated column is piecewise linear, and its
samples are the knots. Both must be told from real values that look alike: those of an analyser with few digits, and
the integral of a piecewise constant signal.
"""

import numpy as np

from kmhe.arrays import Array, Mask, true_runs
from kmhe.records.settings import HELD_VALUES


def real_values(values: Array, times: Array, readings: Array, kind: str | None) -> tuple[Mask, str]:
    """Which of the values, in time order and without NaN, are samples. Also the kind that they were taken for.

    `kind` is what the user declares: "real", "held", "interpolated" or None. The kind returned may also be "coarse",
    which is real although most values repeat. `readings` is (values, signals).
    """
    all_rows = np.ones(len(values), dtype=bool)
    min_rows = HELD_VALUES.min_declared_rows if kind else HELD_VALUES.min_rows
    if kind == "real" or len(values) < min_rows:
        return all_rows, "real"

    is_change = np.append(True, np.diff(values) != 0)
    lengths = np.diff(np.flatnonzero(np.append(is_change, True)))  # of the staircase's levels
    is_staircase = is_change.mean() < HELD_VALUES.max_change_share and len(lengths) >= HELD_VALUES.min_samples
    if kind == "held" or (kind is None and is_staircase and _is_held(values[is_change], lengths)):
        # A first level that is shorter than the others was sampled before the table begins.
        is_change[0] = len(lengths) < 3 or lengths[0] >= np.median(lengths[1:-1])
        return is_change, "held"

    knots = _find_knots(values, times, readings, is_declared=kind is not None)
    if knots:
        return np.isin(np.arange(len(values)), knots), "interpolated"
    return all_rows, "coarse" if is_staircase else "real"


def _is_held(levels: Array, lengths: np.ndarray) -> bool:
    """A coarse analyser moves by one digit, at any time, and flickers. A held value jumps, and often on a schedule."""
    whole_lengths = lengths[1:-1]
    if np.mean(whole_lengths == 1) > HELD_VALUES.max_flicker_share:
        return False
    jumps = np.diff(levels)
    distinct = np.unique(levels)
    one_digit_share = np.mean(np.abs(jumps) < HELD_VALUES.one_digit_jump * np.diff(distinct).min())
    if _is_on_schedule(whole_lengths) and len(distinct) > 2:
        reversal_share = np.mean(jumps[1:] * jumps[:-1] < 0)
        if one_digit_share < HELD_VALUES.max_scheduled_one_digit_share or reversal_share > HELD_VALUES.reversal_share:
            return True
    is_varied = len(distinct) > min(HELD_VALUES.distinct_share * len(levels), HELD_VALUES.many_distinct)
    return bool(is_varied and one_digit_share < HELD_VALUES.max_one_digit_share)


def _is_on_schedule(lengths: np.ndarray) -> bool:
    usual = np.bincount(lengths).argmax()
    return bool(
        usual > 1
        and np.mean(lengths == usual) >= HELD_VALUES.usual_length_share
        and np.mean(lengths % usual == 0) >= HELD_VALUES.multiple_length_share
    )


def _last_digit(values: Array) -> float:
    """The size of the last digit that is written."""
    size = float(np.abs(values).max()) or 1.0
    for digits in range(10):
        if np.abs(values - np.round(values, digits)).max() < 1e-12 * size:
            return 10.0**-digits
    return HELD_VALUES.single_precision * size


def last_digits(values: Array) -> Array:
    """The same for each value on its own. It is 0 for one that is not rounded."""
    sizes = np.zeros(len(values))
    for digits in reversed(range(10)):
        sizes[np.abs(values - np.round(values, digits)) <= 1e-12 * np.abs(values)] = 10.0**-digits
    return sizes


def _find_knots(values: Array, times: Array, readings: Array, *, is_declared: bool) -> list[int]:
    """The rows at which straight pieces meet. Empty if the column was not interpolated."""
    if (np.diff(times) <= 0).any():
        times = np.arange(len(values), dtype=float)
    digit = _last_digit(values)
    steps = np.diff(times)
    slopes = np.diff(values) / steps
    bends = np.abs(np.diff(slopes)) * np.minimum(steps[1:], steps[:-1])  # second differences, for rows 1 to n − 2
    is_bent = bends > HELD_VALUES.rounding_bend * digit
    is_curved = is_bent.mean() > HELD_VALUES.max_bent_share
    is_flat = np.mean(slopes == 0) > HELD_VALUES.max_flat_share
    if not is_declared and (is_curved or is_flat):
        return []
    knots = _scheduled_knots(values, times, digit)
    if is_declared:
        return knots or _knots_at_all_bends(bends, true_runs(is_bent))
    knots = knots or _knots_at_sharp_bends(bends, true_runs(is_bent), digit)
    return [] if knots and _is_integral(slopes, readings) else knots


def _scheduled_knots(values: Array, times: Array, digit: float) -> list[int]:
    """Knots on a schedule show even where rounding hides each bend: only lines through them fit the values."""
    count = len(values)
    values = values[: HELD_VALUES.searched_rows]
    times = times[: HELD_VALUES.searched_rows]

    def misfit(first: int, spacing: int) -> float:
        knots = np.arange(first, len(values), spacing)
        errors = np.abs(np.interp(times, times[knots], values[knots]) - values)
        return float(np.quantile(errors[knots[0] : knots[-1]], HELD_VALUES.misfit_quantile))

    widest = min(HELD_VALUES.max_spacing, len(values) // HELD_VALUES.min_samples)
    for spacing in range(widest, 1, -1):
        half = spacing // 2
        bends = np.abs(values[2 * half :] - 2 * values[half:-half] + values[: -2 * half])
        phases = np.arange(half, len(values) - half) % spacing
        mean_bends = np.bincount(phases, bends) / np.bincount(phases)
        first = int(mean_bends.argmax())
        fits = misfit(first, spacing) <= HELD_VALUES.rounding_misfit * digit
        if fits and misfit((first + half) % spacing, spacing) > HELD_VALUES.min_shifted_misfit * digit:
            return list(range(first, count, spacing))
    return []


def _most_bent_row(bends: Array, stretch: slice) -> int:
    """A sample between two rows bends both, and the one that bends more is the nearer."""
    return 1 + stretch.start + int(bends[stretch].argmax())


def _knots_at_all_bends(bends: Array, bent_stretches: list[slice]) -> list[int]:
    knots: list[int] = []
    for stretch in bent_stretches:
        if stretch.stop - stretch.start > 2:
            knots.extend(range(1 + stretch.start, 1 + stretch.stop))
        else:
            knots.append(_most_bent_row(bends, stretch))
    return knots


def _knots_at_sharp_bends(bends: Array, bent_stretches: list[slice], digit: float) -> list[int]:
    """A knot for each bend, if there are enough bends and most are narrow and clear."""
    if len(bent_stretches) < HELD_VALUES.min_samples:
        return []
    sharp_share = np.mean([stretch.stop - stretch.start <= 2 for stretch in bent_stretches])
    usual_bend = np.median([bends[stretch].max() for stretch in bent_stretches])
    if sharp_share < HELD_VALUES.sharp_share or usual_bend < HELD_VALUES.min_knot_bend * digit:
        return []
    return [_most_bent_row(bends, stretch) for stretch in bent_stretches]


def _is_integral(slopes: Array, readings: Array) -> bool:
    """Whether a reading sets the slope, as a current does for a charge. Then the straight pieces are real."""
    for column in (*readings[1:].T, *readings[:-1].T):  # at the end of each step, and at its start
        known = ~np.isnan(column)
        both_vary = known.sum() > 2 and column[known].std() and slopes[known].std()
        if both_vary and abs(np.corrcoef(column[known], slopes[known])[0, 1]) > HELD_VALUES.integral_correlation:
            return True
    return False
