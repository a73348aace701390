"""Whether signals have times of their own, and which period suits them all."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.records.periods import are_regular, distance_to_whole, sampling_period, usual_step
from kmhe.records.settings import RESAMPLING

_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)


def is_scattered(times: Array, present: np.ndarray, period: float | None) -> bool:
    """Whether the readings of one sample lie in several rows of a wide table. `present` is (rows, signals)."""
    usable = np.flatnonzero(present.any(axis=1) & ~np.isnan(times))
    if present.shape[1] < 2 or len(usable) < 2 or present[usable].all():
        return False
    order = usable[np.argsort(times[usable], kind="stable")]
    times = times[order]
    present = present[order]
    has_commonest_signal = present[:, present.sum(axis=0).argmax()]
    has_one_reading = present.sum(axis=1) == 1
    take_turns = has_commonest_signal.mean() < RESAMPLING.single_reading_share <= has_one_reading.mean()
    if take_turns and len(times) >= RESAMPLING.min_scattered_rows:
        return True
    known_steps = [step for step in (period, usual_step(times[has_commonest_signal], False)) if step]
    is_same_scan = np.diff(times) <= RESAMPLING.scan_gap * min(known_steps, default=0.0)
    shares_signal = (present[1:] & present[:-1]).any(axis=1)
    return bool(np.mean(is_same_scan & ~shares_signal) >= RESAMPLING.split_scan_share)


def common_period(signal_times: Sequence[Array], in_seconds: bool) -> float | None:
    """The period for signals with these sorted times: that of the fastest, unless it is far faster than most."""
    steps = [usual_step(times, in_seconds) for times in signal_times]
    known_steps = [step for step in steps if step]
    if not known_steps:
        return None
    median = float(np.quantile(known_steps, 0.5, method="lower"))
    fastest = min(step for step in known_steps if step >= median / RESAMPLING.max_speed_ratio)
    if are_regular(np.diff(signal_times[steps.index(fastest)]), fastest):
        return fastest

    all_times = np.unique(np.concatenate(signal_times))
    if len(all_times) <= RESAMPLING.shared_times_ratio * min(map(len, signal_times)):
        return sampling_period(all_times, in_seconds)

    # Signals that are stored on change may still be polled on one clock.
    intervals = np.diff(all_times)
    tick = float(f"{intervals.min():.10g}")
    is_coarse_enough = tick >= fastest / RESAMPLING.max_speed_ratio
    if is_coarse_enough and distance_to_whole(intervals / tick).max() < RESAMPLING.tick_tolerance:
        return tick
    return _round_down(fastest, in_seconds)


def _round_down(step: float, in_seconds: bool) -> float:
    """The longest round period that is no longer than `step`."""
    if in_seconds and _ROUND_SECONDS[0] <= step <= 2 * _ROUND_SECONDS[-1]:
        return float(max(size for size in _ROUND_SECONDS if size <= step))
    decade = 10 ** np.floor(np.log10(step))
    return float(max(size * decade for size in (1, 2, 5) if size * decade <= step))
