"""No later row changes an estimate: a table's beginning, and a stream cut anywhere, agree with the whole."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.live.files import estimate_file
from kmhe.model import parts_of

SEEDS = range(int(os.environ.get("KMHE_SEEDS", "2")))
SIGNALS = ["air", "DO", "pH"]
ROWS = 90
PERIOD = pd.Timedelta("15min")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_long(wide):
    return wide.melt("time", SIGNALS, var_name="tag").sort_values("time", kind="stable", ignore_index=True)


def thinned(long, rng, start=0):
    """As if stored on change: a third of the readings, at any time."""
    is_kept = (rng.random(len(long)) < 0.35) | (long.index < start)
    delays = np.where(long.index < start, 0, rng.uniform(0, 0.9, len(long)))
    return long.assign(time=long["time"] + PERIOD * delays)[is_kept]


@cache
def model_on_change():
    history = tank.record(900, 0)
    readings = thinned(as_long(history), np.random.default_rng(0)).sort_values("time")
    return parts_of(
        kmhe.fit([readings, history[["time", "NH4", "NO3"]]], **tank.ROLES, method="linear", period="15min")
    )


def plant(rng):
    """Rows with a short gap, and perhaps one of days."""
    wide = tank.record(ROWS, rng.integers(1000))[["time", *SIGNALS]].round(dict.fromkeys(SIGNALS, 3))
    wide.loc[rng.integers(10, ROWS) :, "time"] += pd.Timedelta(days=int(rng.choice([0, 3])))
    return wide.drop(index=rng.integers(5, ROWS, 2)).reset_index(drop=True)


def spoil(table, values, rng):
    """Add a column of quality whose usual code changes, a word, and times that are unreadable or years off."""
    table = table.reset_index(drop=True)
    table = table.assign(cut=table["time"], time=table["time"].dt.strftime("%F %T"))
    switch, word, unreadable, ahead, reset = rng.choice(np.arange(9, len(table) - 4), 5, replace=False)
    table["DO quality" if values == "DO" else "quality"] = ((table.index >= switch) & (table.index < 2.5 * switch)) * 1
    table[values] = table[values].astype(object).mask(table.index == word, "CAL")
    table.loc[unreadable, "time"] = "12 s since boot"
    table.loc[ahead, "time"] = "2036-02-07 06:28:16"
    table.loc[reset, "time"] = "1970-01-01 00:00:07"
    return table


def wide_table(rng):
    return spoil(plant(rng), "DO", rng), tank.fitted()


def long_table(rng, trouble):
    wide = plant(rng)
    long = as_long(wide[rng.random(len(wide)) > 0.25])  # lost scans make the intervals uneven
    long["time"] += pd.to_timedelta(long.index % 3, unit="s")
    is_later = long.index >= rng.integers(30, len(long) // 2)
    if trouble == "a tag dies":
        long = long[~(is_later & (long["tag"] == "pH"))]
    elif trouble == "jitter":
        long["time"] += PERIOD * rng.uniform(-0.4, 0.4, len(long)) * is_later
    elif trouble == "faster":
        long = pd.concat([long, *(long[is_later].assign(time=long["time"] + PERIOD * k / 5) for k in range(1, 5))])
    else:
        long = thinned(long, rng, start=0 if trouble == "on change, as in the fit" else int(is_later.argmax()))
    long = long.assign(time=long["time"].dt.floor("s")).sort_values("time", kind="stable")
    model = model_on_change() if trouble == "on change, as in the fit" else tank.fitted()
    return spoil(long, "value", rng), model


TABLES = {"wide": wide_table} | {
    trouble: lambda rng, trouble=trouble: long_table(rng, trouble)
    for trouble in ("a tag dies", "jitter", "faster", "on change", "on change, as in the fit")
}


def estimated(model, table, out="out.csv", **options):
    table.drop(columns="cut").to_csv("in.csv", index=False)
    estimate_file(model, "in.csv", out, **options)
    return Path(out).read_text().splitlines()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", TABLES)
def test_the_beginning_of_a_table_gives_the_beginning_of_its_estimates(kind, seed):
    rng = np.random.default_rng(seed)
    table, model = TABLES[kind](rng)
    whole = estimated(model, table)
    pauses = np.flatnonzero(table["cut"].diff() >= PERIOD / 4)  # a cut inside a scan would take readings from its row
    for stop in rng.choice(pauses[pauses > 8], 5):
        beginning = estimated(model, table[:stop])
        assert len(beginning) > 1 and beginning == whole[: len(beginning)]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", TABLES)
def test_resuming_at_any_row_changes_nothing(kind, seed):
    rng = np.random.default_rng(seed)
    table, model = TABLES[kind](rng)
    whole = estimated(model, table, "whole.csv")
    jumps = np.flatnonzero(table["time"].str.startswith("2036") | (table["cut"].diff() > pd.Timedelta(days=1)))
    cuts = sorted({0, *rng.integers(3, len(table), 5), *(jumps + 1), len(table)})
    is_growing = seed % 2
    for start, stop in zip(cuts, cuts[1:], strict=False):
        resumed = estimated(model, table[0 if is_growing else start : stop], resume="state")
    assert resumed == whole[: len(resumed)]
    assert len(resumed) >= len(whole) - (kind != "wide")  # a long table's last row may still wait for a signal
