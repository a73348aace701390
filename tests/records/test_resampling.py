"""A stream that is resampled in pieces gives the rows of the whole table."""

import numpy as np
import pytest

from kmhe.records.holding import HoldRules
from kmhe.records.readings import Readings, Signal
from kmhe.records.resampling import Resampler, resample
from kmhe.tables.schema import Grid

NAMES = ["a", "b", "c"]


def random_signal(rng):
    match rng.integers(4):
        case 0:  # sampled, with losses
            times = np.flatnonzero(rng.random(120) < 0.9).astype(float)
        case 1:  # polled a little later in each scan
            times = np.arange(120) + rng.uniform(0, 0.2, 120)
        case 2:  # stored on change
            times = np.unique(rng.uniform(0, 120, 40).round(1))
        case _:  # fast, with an outage
            times = np.delete(np.arange(0, 120, 0.25), slice(100, 190))
    values = np.where(rng.random(len(times)) < 0.05, np.nan, rng.normal(size=len(times)))
    return Signal(times, values, rng.random(len(times)) < 0.1)


@pytest.mark.parametrize("seed", range(60))
def test_pieces_give_the_rows_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    signals = [random_signal(rng) for _ in NAMES]
    grid = Grid(rng.choice(["scans", "clock"]), comes_apart=bool(rng.integers(2)))
    rules = HoldRules.of(NAMES, 1, NAMES[: rng.integers(3)], NAMES[rng.integers(4) :])
    whole = resample(signals, 1.0, grid, rules, "whole")

    readings = Readings.of_signals(signals)
    resampler = Resampler(1.0, grid, rules, "pieces")
    pieces = []
    piece_of = np.searchsorted(np.sort(rng.uniform(0, 120, 50)), readings.times)
    for number in np.unique(piece_of):
        rows, resampler = resampler.add(readings.select(piece_of == number))
        pieces.append([part[: rows.final_rows] for part in rows[:4]])

    assert whole.final_rows > 20
    for parts, expected in zip(zip(*pieces, strict=True), whole[:4], strict=True):
        np.testing.assert_array_equal(np.concatenate(parts), expected[: whole.final_rows])
