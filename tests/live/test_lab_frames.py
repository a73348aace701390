"""Lab tables through `Model.estimate`. The truth is an estimator that is given each result by hand."""

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe

STATES = tank.ROLES["states"]
NUMBERS = [*STATES, "NH4_std", "NO3_std"]
ROW = pd.Timedelta("15min")


def drifted(rows=120, seed=1):
    plant = tank.record(rows, seed)
    return plant.assign(NH4=plant["NH4"] + 0.03, NO3=plant["NO3"] - 0.02)


def by_hand(plant, results):
    """`results` holds the row that each acts on, the row of its sample, and its values."""
    estimator = tank.model().estimator()
    rows = []
    for k in range(len(plant)):
        for _, sampled, values in (result for result in results if result[0] == k):
            estimator.add_lab(values, age=k - 1 - sampled)
        result = estimator.step(plant.iloc[k], plant.iloc[k - 1] if k else None)
        rows.append([*result.x, *result.std])
    return np.array(rows)


@pytest.mark.parametrize(("delay", "rows"), [(None, 1), (0, 1), ("15min", 1), ("20min", 2), (pd.Timedelta("6h"), 24)])
def test_a_result_acts_from_the_first_row_at_which_it_is_known(delay, rows):
    plant = drifted()
    found = tank.model().estimate(plant, labs=plant[["time", *STATES]][10::9], lab_delay=delay)
    expected = by_hand(plant, [(k + rows, k, plant.loc[k, STATES]) for k in range(10, 120, 9)])
    np.testing.assert_allclose(found[NUMBERS], expected, rtol=1e-12)


@pytest.mark.parametrize("time", [np.arange(120), np.arange(120) * 0.1, None])
def test_the_table_itself_with_numbers_for_times_or_none(time):
    plant = drifted().drop(columns="time")
    history = tank.record(600, 0).drop(columns="time")
    step = 1 if time is None else time[1]
    if time is not None:
        plant["time"] = time
        history["time"] = np.arange(600) * step
    model = kmhe.fit(history, **tank.ROLES, method="linear", horizon=3)
    found = model.estimate(plant, labs=plant, lab_delay=3 * step)
    estimator = model.estimator()
    for k in range(120):
        if k >= 3:
            estimator.add_lab(plant.loc[k - 3, STATES], age=2)
        result = estimator.step(plant.iloc[k], plant.iloc[k - 1] if k else None)
        np.testing.assert_allclose(found.loc[k, STATES].astype(float), result.x, rtol=1e-12)


def test_a_sample_between_rows_belongs_to_the_nearest_and_never_acts_on_it():
    plant = drifted(40)
    lab = pd.DataFrame({"time": plant["time"][[10, 20]] + [0.3 * ROW, 0.7 * ROW], "NH4": plant["NH4"][[10, 21]].values})
    expected = by_hand(plant, [(11, 10, {"NH4": plant["NH4"][10]}), (22, 21, {"NH4": plant["NH4"][21]})])
    np.testing.assert_allclose(tank.model().estimate(plant, labs=lab)[NUMBERS], expected, rtol=1e-12)


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_reports_come_late_out_of_order_and_corrected(shape, caplog):
    plant = drifted(60)
    sampled = [10, 20, 10, 30]
    known = [35, 25, 45, None]
    values = plant["NH4"][sampled].to_numpy() + [0.02, 0, 0, 0]
    lab = pd.DataFrame({"done": plant["time"].reindex(known).values, "time": plant["time"][sampled].values})
    lab = lab.assign(NH4=values) if shape == "wide" else lab.assign(parameter="NH4", result=values)
    found = tank.model().estimate(plant, labs=lab, lab_reported="done")
    expected = by_hand(plant, [(at, k, {"NH4": value}) for at, k, value in zip(known, sampled, values, strict=True)])
    np.testing.assert_allclose(found[NUMBERS], expected, rtol=1e-12)
    assert "1 result(s) have no time of reporting" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_no_estimate_depends_on_what_is_not_known_yet(seed):
    rng = np.random.default_rng(seed)
    plant = drifted()
    plant["time"] += pd.to_timedelta(rng.integers(-60, 60, 120), "s")
    plant = plant.drop(index=[30, 31, *range(60, 70)])
    times = plant["time"].iloc[0] + pd.to_timedelta(np.sort(rng.choice(1800, 40, replace=False)), "min")
    lab = pd.DataFrame({"time": times, "NH4": np.interp(times.astype(int), plant["time"].astype(int), plant["NH4"])})
    delay = ROW * rng.integers(4)
    whole = tank.model().estimate(plant, labs=lab, lab_delay=delay)
    for stop in rng.integers(20, 100, 3):
        known = lab[lab["time"] + delay <= plant["time"].iloc[stop - 1]]
        pd.testing.assert_frame_equal(tank.model().estimate(plant[:stop], labs=known, lab_delay=delay), whole[:stop])


def test_a_gap_ages_the_results_and_one_sampled_in_it_is_named(caplog):
    plant = drifted(60)
    lab = plant[["time", "NH4"]][5:30:4]
    later = plant["time"].where(plant.index < 30, plant["time"] + 2000 * ROW)
    short = tank.model().estimate(plant.drop(index=range(30, 40)), labs=lab)
    lab = pd.concat([lab, plant[["time", "NH4"]][35:36]])
    long = tank.model().estimate(plant.assign(time=later).drop(index=range(30, 40)), labs=lab)
    assert long["NH4_std"].iloc[-1] > 1.01 * short["NH4_std"].iloc[-1]
    assert long["status"][40] == "gap;lab-unmatched:NH4" and "1 result(s) have no sensor row" in caplog.text


def batches():
    parts = [drifted(30, seed).assign(time=np.arange(30), lot=name) for seed, name in enumerate("ABC")]
    history = tank.record(600, 0).assign(time=np.arange(600))
    return kmhe.fit(history, **tank.ROLES, method="linear", horizon=3), pd.concat(parts, ignore_index=True)


def test_a_correction_and_a_late_result_reach_the_next_batch():
    model, plant = batches()
    lab = plant[["lot", "time", "NH4"]][25:30]
    plain = model.estimate(plant, batch="lot")
    late = model.estimate(plant, batch="lot", labs=lab, lab_delay=10)
    pd.testing.assert_frame_equal(late[:35], plain[:35])
    assert (late["NH4"] - plain["NH4"])[35:].between(0.002, 0.04).all()
    with pytest.raises(kmhe.KmheError, match="several runs cover its times"):
        model.estimate(plant, batch="lot", labs=lab.drop(columns="lot"))
    unnamed = plant.drop(columns="lot")
    named = model.estimate(plant, batch="lot", labs=plant, lab_delay=10)
    pd.testing.assert_frame_equal(model.estimate(unnamed, labs=unnamed, lab_delay=10), named.drop(columns="lot"))


def test_a_batch_learns_nothing_from_one_that_ran_at_the_same_time():
    plant = pd.concat([drifted(30, seed).assign(lot=name) for seed, name in enumerate("AB")], ignore_index=True)
    found = tank.model().estimate(plant, batch="lot", labs=plant[["lot", "time", "NH4"]][5:30:5])
    pd.testing.assert_frame_equal(found[30:], tank.model().estimate(plant, batch="lot")[30:])


def test_a_composite_is_compared_with_the_mean_of_its_span():
    plant = drifted(30)
    estimator = tank.model().estimator()
    value = plant["NH4"][13:21].mean()
    found = tank.model().estimate(plant, labs=plant[["time"]][20:21].assign(NH4=value), composite="2h")
    for k in range(22):
        if k == 21:
            estimator.add_lab({"NH4": value}, span=8)
        result = estimator.step(plant.iloc[k], plant.iloc[k - 1] if k else None)
    assert found["NH4"][21] == result.x[0] and found["status"][21] == "ok"


def test_an_option_may_name_a_column_of_the_lab_table_alone():
    plant = drifted(40)
    lab = plant[["time", "NH4"]][5::5]
    sites = pd.concat([lab.assign(site="out"), lab.assign(site="in", NH4=50.0)]).rename(columns={"time": "a"})
    found = tank.model().estimate(plant, labs=sites.assign(b=sites["a"] + ROW), where={"site": "out"}, lab_time="a")
    pd.testing.assert_frame_equal(found, tank.model().estimate(plant, labs=lab))


@pytest.mark.parametrize(("days", "why"), [(-30, "before the first estimate"), (30, "no row has reached")])
def test_results_of_another_time_are_counted(days, why, caplog):
    plant = drifted(40)
    found = tank.model().estimate(
        plant, labs=plant[["time", "NH4"]][::10].assign(time=lambda t: t.time + 96 * days * ROW)
    )
    pd.testing.assert_frame_equal(found, tank.model().estimate(plant))
    assert "The lab table: 4 result(s)" in caplog.text and why in caplog.text


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda lab: lab.assign(time=range(4)), {}, "cannot be compared"),
        (lambda lab: lab.assign(time=lab["time"].dt.tz_localize("UTC")), {}, "--zone"),
        (lambda lab: lab.drop(columns="time"), {}, "has no time column"),
        (lambda lab: lab.rename(columns={"NH4": "ammonium"}), {}, "NH4"),
        (lambda lab: lab, {"lab_delay": 3}, "a length such as 6h"),
        (lambda lab: lab, {"lab_delay": "-1h"}, "no length of time"),
        (lambda lab: lab, {"lab_reported": "done"}, "done"),
        (lambda lab: lab, {"lab_reported": "time", "lab_delay": "1h"}, "Give one"),
        (lambda lab: None, {"lab_delay": "1h"}, "--labs"),
    ],
)
def test_what_cannot_be_matched_is_refused(change, options, message):
    plant = drifted(40)
    with pytest.raises(kmhe.KmheError, match=message):
        tank.model().estimate(plant, labs=change(plant[["time", "NH4"]][::10]), **options)
