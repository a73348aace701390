import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

from kmhe.live.files import estimate_file
from kmhe.live.labs.source import Labs
from kmhe.live.watch import open_alarm
from kmhe.storage.model_file import read_model

PLANT = tank.record(500)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def watched(stop, rows=slice(0), error=0.3, every=5, model=None):
    """With `error` added to the lab's NH4 in `rows`."""
    plant = PLANT[:stop].copy()
    model = model or tank.fitted()
    plant.loc[plant.index[rows], "NH4"] += error
    plant.to_csv("in.csv", index=False)
    plant[["time", "NH4"]][::every].to_csv("lab.csv", index=False)
    estimate_file(model, "in.csv", "out.csv", resume="state", labs=Labs("lab.csv"), allow_new_model=True)
    return open_alarm(model, Path("state"))


@pytest.mark.parametrize(
    ("stop", "rows", "error", "every"),
    [
        (200, slice(195, 196), 900, 5),
        (200, slice(170, 200), 0.3, 5),
        (200, slice(200), 0.3, 25),
        (200, slice(170, 200), 0.3, 1),
    ],
    ids=["one wild result", "a handful", "too few to judge", "a short stretch of dense results"],
)
def test_what_raises_no_alarm(stop, rows, error, every):
    with watched(stop, rows, error, every) as watch:
        assert not watch.warnings and not watch.wants_retraining


def test_an_alarm_asks_for_retraining_once_and_ends_with_the_drift():
    with watched(200, slice(100, 300)) as watch:
        assert "NH4" in watch.warnings[0] and watch.wants_retraining
        watch.mark_retrained()
    with watched(300, slice(100, 300)) as watch:
        assert watch.warnings and not watch.wants_retraining
    with watched(400, slice(100, 300)) as watch:
        assert not watch.warnings
    with watched(500, np.r_[100:300, 400:500]) as watch:
        assert watch.wants_retraining


def test_a_new_model_is_not_judged_on_what_came_before_it():
    with watched(200, slice(200)) as watch:
        assert watch.warnings
    with watched(210, slice(210), model=tank.fitted(1)) as watch:
        assert not watch.warnings and watch.new_metrics()["lab_results"] == 2


def test_figures_are_of_what_has_not_been_logged():
    with watched(50, slice(500), 0.03) as watch:
        watch.mark_logged()
    with watched(100, slice(500), 0.03):  # as in an outage
        pass
    with watched(150, slice(500), 0.03) as watch:
        news = watch.new_metrics()
        watch.mark_logged()
        assert not watch.new_metrics()
    out = pd.read_csv("out.csv")[50:]
    lab = PLANT["NH4"][50:150:5] + 0.03
    errors = (out["NH4"] - lab).dropna()
    plain = (tank.model().estimate(PLANT)["NH4"] - lab).dropna()
    assert news["lab_results"] == 20 and news["flagged_share"] == (out["status"] != "ok").mean()
    assert news["rmse/NH4"] == pytest.approx(np.sqrt((errors**2).mean()), rel=1e-3)
    assert news["rmse_uncorrected/NH4"] == pytest.approx(np.sqrt((plain**2).mean()), rel=1e-3)
    assert news["coverage"] == (errors.abs() <= 1.96 * out["NH4_std"][errors.index]).mean()


def test_a_stored_watch_goes_on(tmp_path):
    samples = Path(__file__).parent
    os.chdir(shutil.copytree(samples / "state_v2", tmp_path / "moved"))
    model = read_model(samples / "state_v1/tank.kmhe")
    estimate_file(model, "in.csv", "out.csv", resume="state")
    with open_alarm(model, Path("state")) as watch:
        assert watch.new_metrics()["lab_results"] == 1  # the sample's first two were logged before
