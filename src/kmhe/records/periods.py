"""Estimate the sampling period from times that may have gaps, repeats and jitter.

`times` is one run's times or a list of several runs', in any order and with NaN for none.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.records.daylight_saving import HOUR
from kmhe.records.record import Period
from kmhe.records.settings import TIMING
from kmhe.tables.stamps import DAY


def usual_step(times: Array | list[Array], in_seconds: bool) -> float | None:
    """The mean of the steps near the median step. None if there are no two distinct times."""
    steps = _distinct_steps(times)
    return _robust_mean(steps, in_seconds) if len(steps) else None


def sampling_period(times: Array | list[Array], in_seconds: bool) -> float | None:
    """The usual step, or for irregular times a shorter period at which no two rows fall on one sample."""
    steps = _distinct_steps(times)
    if not len(steps):
        return None
    usual = _robust_mean(steps, in_seconds)
    would_merge_rows = (steps <= TIMING.min_separation * usual).any()
    if are_regular(steps, usual) or not would_merge_rows:
        return usual

    shortest_steps = np.sort(steps[steps < TIMING.shortest_band * steps.min()])
    grid = _robust_mean(shortest_steps[: TIMING.max_shortest_steps], in_seconds)
    fits_grid = np.mean(distance_to_whole(steps / grid) < TIMING.grid_tolerance) >= TIMING.on_grid_share
    if fits_grid and grid >= usual / TIMING.max_grid_refinement:
        return grid

    shorter = float(f"{steps.min() / TIMING.shortest_step:.3g}")
    return shorter if usual / TIMING.max_irregular_refinement <= shorter < usual else usual


def are_regular(steps: Array, period: float) -> bool:
    """Whether most steps are one period long, but for jitter."""
    return bool(np.mean(np.abs(steps / period - 1) < TIMING.jitter) >= TIMING.regular_share)


def distance_to_whole(numbers: Array) -> Array:
    return np.abs(numbers - np.round(numbers))


def format_period(period: Period) -> str:
    """A period for a message, such as '15 min'."""
    if not period.in_seconds:
        return f"{period.length:.6g}"
    for size, unit in ((DAY, "d"), (HOUR, "h"), (60, "min")):
        if period.length >= size:
            return f"{period.length / size:.4g} {unit}"
    return f"{period.length:.4g} s"


def _distinct_steps(times: Array | list[Array]) -> Array:
    """The steps between each run's distinct times, without those to a row that was logged again a moment later."""
    runs = times if isinstance(times, list) else [times]
    steps_by_run = [np.diff(np.unique(run[~np.isnan(run)])) for run in runs]
    steps = np.concatenate([[], *steps_by_run])
    if not len(steps):
        return steps
    upper_quartile = np.quantile(steps, 0.75, method="lower")
    return steps[steps > TIMING.echo_step * upper_quartile]


def _robust_mean(steps: Array, in_seconds: bool) -> float:
    low, high = TIMING.near_steps
    median = float(np.quantile(steps, 0.5, method="lower"))
    near = steps[np.abs(steps / median - 1) < 1 - low]
    is_exact = np.abs(near / median - 1) < TIMING.exact_tolerance
    if is_exact.mean() > TIMING.exact_share:
        near = near[is_exact]
    else:  # jitter cancels only in a band around the mean
        recentred = steps[(steps > low * near.mean()) & (steps < high * near.mean())]
        if len(recentred):
            near = recentred
    mean = float(near.mean())
    if in_seconds:
        for unit in (HOUR, 60, 1):
            rounded = float(round(mean / unit) * unit)
            if abs(rounded / mean - 1) < TIMING.rounding_tolerance:
                return rounded
    return float(f"{mean:.10g}")
