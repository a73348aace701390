"""What retraining learns from and what promotion judges on, once a tank has changed and only the live side knows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.mbr.simulation import simulate
from kmhe.model import parts_of
from kmhe.pipeline import promotion
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.evaluate_stage import evaluate
from kmhe.pipeline.held_out import HeldOut
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.plant_data import read_tables
from kmhe.pipeline.record_file import read_history, read_test
from kmhe.pipeline.retraining import RETRAINING, make_candidate, newest_test
from kmhe.pipeline.splitting import count_lab_rows, join_records
from kmhe.records.record import join_episodes
from kmhe.storage.model_file import write_model
from kmhe.tracking import registry
from kmhe.tracking.store import connect

STATES = tank.ROLES["states"]
PLANT = tank.record(900)
PLANT.loc[PLANT.index % 3 > 0, STATES] = np.nan
PLANT.loc[600:, "NH4"] += 0.3  # the change
NETWORK = {"epochs": 1, "updates_per_epoch": 5, "latent_size": 2, "hidden_size": 8, "scheduling_size": 2}


def settings(tables=(), **live):
    data = {"source": "tables", "tables": {"path": "old.csv", **tank.ROLES, **dict(tables)}}
    sections = {"train": {"koopman": NETWORK}, "build": {"linear": {"horizons": [2]}}}
    return Params.model_validate({"data": data, "live": live, **sections})


@pytest.fixture(autouse=True)
def old_table(folder):
    PLANT[:600].to_csv("old.csv", index=False)


def fitted(rows):
    return parts_of(kmhe.fit(PLANT[rows], **tank.ROLES, method="linear", horizon=2))


def crown(model):
    registry.make_champion(registry.register_model(model), "A test.")


def wide(rows):
    rows.drop(columns=STATES).to_csv("live.csv", index=False, sep=";", decimal=",")


def long(rows):
    rows.drop(columns=STATES).melt("time", var_name="tag").sort_values("time").to_csv("live.csv", index=False)


@pytest.mark.parametrize("write", [wide, long])
@pytest.mark.parametrize("first", [0, 500, 600])
def test_the_live_side_continues_the_tables_and_no_row_counts_twice(write, first):
    write(PLANT[first:])
    results = PLANT[first:][["time", *STATES]].dropna()
    results.assign(time_known=results["time"] + pd.Timedelta("5h")).to_csv("lab.csv", index=False)
    with Path("lab.csv").open("a") as file:
        file.write(f"{PLANT['time'][899]},1,2")  # half-written

    params = settings(table="live.csv", labs="lab.csv", lab_reported="time_known")
    parts, added = read_tables(params.data.tables, params.live)
    (whole,) = join_records(parts.history, parts.test).episodes
    np.testing.assert_allclose(np.hstack(whole), PLANT.drop(columns="time"))
    assert added == 100 and count_lab_rows(parts.test.record) == 45


@pytest.mark.parametrize(("time", "first", "restart"), [("number", 500, 0), ("number", 600, 600), (None, 0, 0)])
def test_without_dates_only_equal_readings_make_a_row_the_same(time, first, restart):
    plant = PLANT.assign(time=np.arange(900)) if time else PLANT.drop(columns="time")
    plant[:600].to_csv("old.csv", index=False)
    later = plant[first:].assign(time=plant["time"] - restart) if time else plant
    later.to_csv("live.csv", index=False)
    params = settings(table="live.csv", labs="live.csv")
    parts = read_tables(params.data.tables, params.live).parts
    whole = join_episodes(join_records(parts.history, parts.test).episodes)
    np.testing.assert_allclose(np.hstack(whole), PLANT.drop(columns="time"))


@pytest.mark.parametrize("write", [wide, long])
def test_live_rows_from_before_the_tables_stay_out(write):
    PLANT[300:600].to_csv("old.csv", index=False)
    write(PLANT)
    PLANT[["time", *STATES]].dropna().to_csv("lab.csv", index=False)
    params = settings(table="live.csv", labs="lab.csv")
    parts, added = read_tables(params.data.tables, params.live)
    (whole,) = join_records(parts.history, parts.test).episodes
    np.testing.assert_allclose(np.hstack(whole), PLANT[300:].drop(columns="time"))
    assert added == 100


def test_one_date_years_ahead_hides_neither_the_live_side_nor_better_models():
    slipped = PLANT[:601].copy()
    slipped.loc[600, "time"] += pd.DateOffset(years=100)
    slipped.to_csv("old.csv", index=False)
    PLANT[590:].to_csv("live.csv", index=False)
    params = settings(table="live.csv", labs="live.csv")
    assert read_tables(params.data.tables, params.live).live_lab_rows == 100

    model = parts_of(kmhe.fit(slipped, **tank.ROLES, method="linear", horizon=2))
    assert not HeldOut.of_data(settings({"path": "live.csv"}), Folders()).is_older_than(model)


def test_half_of_the_live_sides_results_are_learned_from():
    PLANT[600:750].to_csv("live.csv", index=False)
    make_data(settings(table="live.csv", labs="live.csv"), RETRAINING, with_live=True)
    assert (count_lab_rows(read_history(RETRAINING)), count_lab_rows(read_test(RETRAINING))) == (225, 25)


def test_the_simulated_plant_takes_in_its_live_side_too():
    simulate(steps=60, seed=9).table().to_csv("live.csv", index=False)
    sizes = {name: {"steps": 20, "seed": size.seed} for name, size in Params().data.runs.items()}
    data = sizes | {"evaluation": {"influents": ["dry"], "trials": 1, "steps": 5}}
    params = Params.model_validate({"data": data, "live": {"table": "live.csv", "labs": "live.csv"}})
    make_data(params, RETRAINING, with_live=True)
    assert count_lab_rows(read_history(RETRAINING)) == 20 + 20 + 30
    expected = "30 lab rows from time 0.3125 to time 0.6145833333"
    assert str(HeldOut.of(RETRAINING)) == str(HeldOut.of_data(params, Folders())) == expected


def test_the_pipelines_old_model_does_not_unseat_the_one_that_knows_the_change():
    PLANT[600:].to_csv("live.csv", index=False)
    params = settings(table="live.csv", labs="live.csv")
    make_data(params, Folders())
    old = fitted(slice(510))
    crown(fitted(slice(600, 780)))

    text = promotion.promote(old, Folders(), newest_test(params, Folders())).text
    assert registry.champion_version() == "1"
    assert "40 lab rows from 2024-05-22 03:00 to 2024-05-23 08:15" in text  # rows 780 to 897
    # Once the live file is gone, the rows that are left are older than what the champion knows.
    assert "fitted on newer rows than" in promotion.promote(old, Folders(), newest_test(settings(), Folders())).text
    assert registry.champion_version() == "1"


def test_without_dates_the_rows_of_a_later_retraining_count_as_newer_until_the_tables_change(capsys):
    def newest():
        return str(newest_test(settings(), Folders()))

    plant = PLANT.assign(time=np.arange(900))
    plant[:600].to_csv("old.csv", index=False)
    plant[600:750].to_csv("other.csv", index=False)
    make_data(settings(), Folders())
    assert newest().endswith("to time 597")
    make_data(settings({"path": "other.csv"}), RETRAINING)
    assert newest().endswith("to time 747")
    plant.to_csv("old.csv", index=False)
    assert newest().endswith("to time 897")
    Path("old.csv").unlink()
    assert newest().endswith("to time 747") and "data are not here" in capsys.readouterr().err


def test_retraining_learns_what_is_new_and_only_that(capsys):
    def trainings():
        experiments = [experiment.experiment_id for experiment in connect().search_experiments()]
        return len(connect().search_runs(experiments, "attributes.run_name = 'train koopman'"))

    params = settings({"exclude": ["..2024-05-20T06:00"]}, table="live.csv", labs="live.csv")
    crown(fitted(slice(600)))
    assert make_candidate(settings()) is None and "nothing new" in capsys.readouterr().out

    PLANT[550:].to_csv("live.csv", index=False)
    candidate = make_candidate(params)
    later = PLANT[800:]
    assert abs((kmhe.load(candidate).estimate(later)["NH4"] - later["NH4"]).median()) < 0.03
    assert "nothing new" not in capsys.readouterr().out

    tank.record(950)[900:].drop(columns=STATES).to_csv("live.csv", index=False, header=False, mode="a")
    assert make_candidate(params) == candidate and "nothing new" in capsys.readouterr().out
    assert trainings() == 1


def test_the_evaluation_and_the_registry_give_one_armse_with_an_interval():
    PLANT.drop(range(850, 870)).to_csv("old.csv", index=False)  # the test rows have two episodes
    make_data(settings(), Folders())
    model = fitted(slice(700))
    write_model(model, Folders().model("linear"))
    evaluate(settings(), Folders(), ["linear"])
    scores = json.loads(Path("reports/metrics.json").read_text())["linear"]["test"]
    assert 0 < scores["armse_low"] < scores["armse"] < scores["armse_high"] < 2 * scores["armse"]
    rival = model.with_details(method="koopman")
    assert f"ARMSE {scores['armse']:g} against {scores['armse']:g} on" in promotion.enter(rival, Folders()).text
