"""The tank's lab values as other labs and their systems would write them."""

import os
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tank
from scipy.stats import norm

import kmhe
from kmhe.errors import KmheError
from kmhe.evaluation.comparison import compare
from kmhe.evaluation.table_scores import score_comparison
from kmhe.records.assembly import make_record
from kmhe.records.held_values import real_values
from kmhe.records.labs import lab_results
from kmhe.tables.frames import open_tables
from kmhe.tables.options import ReadingOptions, reading_options
from kmhe.tables.stamps import Stamps
from kmhe.tables.table_reader import TableReader

STATES = ["NH4", "NO3"]
PLANT = tank.record(400).round(dict.fromkeys(STATES, 3))
HISTORY = PLANT.drop(columns=STATES)
LAB = PLANT[["time", *STATES]][2::10]
TIME = LAB["time"]
VALUES = LAB[STATES]
LATER = LAB["time"] + pd.Timedelta("6h")
LONG = LAB.melt("time", var_name="Parameter", value_name="Result").assign(Unit="mg/L")
DAYS = TIME.dt.strftime("%d/%m/%Y")
DIGITS = TIME.dt.strftime("%H%M")


def record(lab, history=HISTORY, **options):
    lab.to_csv("lab.csv", index=False)
    return make_record([history, "lab.csv"], **tank.ROLES, options=reading_options(**options))


def states(*tables, **options):
    return record(*tables, **options).episodes[0].states


def results_in(table, names, **options):
    reader = TableReader((), names, ReadingOptions())
    sheets = reader.sheets([reader.load(each) for each in open_tables(table)], (), names)
    return lab_results(sheets, names, Stamps(np.empty(0), "local"), reader.options, [], **options)


def twice(offset, **columns):
    both = pd.concat([LAB.assign(NH4=LAB["NH4"] + sign * offset) for sign in (-1, 1)])
    return both.assign(**{name: np.repeat(kinds, len(LAB)) for name, kinds in columns.items()})


@pytest.mark.parametrize(
    ("lab", "options"),
    [
        (LONG, {}),
        (pd.concat([LONG, LONG.assign(Parameter="Odour", Result="faint")]).assign(Analysed="2024-06-01", MDL=0.1), {}),
        (VALUES.assign(Date=DAYS, Time=DIGITS), {}),
        (VALUES.assign(Sampled=TIME.dt.strftime("%Y-%m-%d %H%M")), {}),
        (VALUES.assign(Date=TIME.dt.date, Stamp=TIME), {}),
        (VALUES.assign(ReportDate=LATER.dt.date, ReportTime=LATER.dt.time, SampleDate=DAYS, SampleTime=DIGITS), {}),
        (VALUES.assign(time=LATER, Collected=TIME), {}),
        (VALUES.assign(Received=LATER, when=TIME), {}),
        (VALUES.assign(a=LATER, b=TIME), {"lab_time": "b"}),
        (LAB.assign(time=(TIME - pd.Timedelta("2h")).astype(str) + "Z"), {"zone": "Europe/Paris"}),
        (LAB.assign(time=TIME + pd.Timedelta("7h"), TimeZone="Europe/Berlin"), {"zone": "CDT"}),
        (LAB.assign(time=TIME - pd.Timedelta("5h"), utc_offset=-5), {"zone": "UTC"}),
        (LAB.assign(time=TIME + pd.Timedelta("5h")).rename(columns={"time": "Time (UTC)"}), {"zone": "-05:00"}),
        (VALUES.assign(Reported=45_500.5, Sampled=(TIME - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")), {}),
        (LAB.assign(time=TIME.dt.strftime("%m/%d/%Y %I:%M\u202f%p")), {}),
        (LAB.assign(pH=1.0), {}),
        (pd.concat([LONG, LONG[:40].assign(Parameter="pH", Unit="")]), {}),
        (twice(0.02), {}),
        (twice(0.3, Replicate=[1, 2]), {}),
        (pd.concat([LONG.assign(Point=1), LONG.assign(Point=2, Result=40)]), {"where": {"point": 1}}),
    ],
    ids=lambda value: ",".join(value),
)
def test_every_shape_gives_the_same_values(lab, options):
    (episode,) = record(lab, **options).episodes
    np.testing.assert_allclose(episode.states, VALUES.reindex(range(400)))
    np.testing.assert_array_equal(episode.sensors, HISTORY[["DO", "pH"]])


@pytest.mark.parametrize(
    ("lab", "message"),
    [
        (VALUES.assign(a=LATER, b=TIME), "several time columns.*--lab-time"),
        (twice(0.01, Location=["in", "out"]), "'Location' tells them apart"),
        (twice(5, zz=["x", "y"]), "'zz' tells them apart"),
        (twice(5, zz=["x", "y"], z=["x", "y"]).rename(columns={"z": "zz"}), "are all named 'zz'"),
        (twice(5), "too far apart to be replicates"),
        (
            pd.concat([LAB.assign(Site="a"), LAB.assign(Site="b", NH4=30, time=TIME + pd.Timedelta("20min"))]),
            "'Site' tells",
        ),
        (LAB.assign(tz="CDT"), "time zone CDT"),
        (LONG.assign(Unit=["mg/L", "%"] * 40), "several units"),
        (LAB.assign(NH4="<0.1"), "lies past a limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ambiguity_stops_the_fit(lab, message):
    with pytest.raises(KmheError, match=message):
        record(lab)


def test_a_result_with_a_unit_is_used_whatever_the_case_of_its_name():
    lab = LAB[["time", "NH4"]].assign(Unit="mg/L")
    expected = tank.model().estimate(HISTORY, labs=lab)
    assert not expected.equals(tank.model().estimate(HISTORY))
    pd.testing.assert_frame_equal(tank.model().estimate(HISTORY, labs=lab.rename(columns=str.lower)), expected)


def test_a_zone_that_only_one_header_names_is_said():
    assert "taken for the same" in " ".join(record(LAB.rename(columns={"time": "time_utc"})).notes)


def test_limits_in_every_spelling_and_the_time_of_the_report():
    cells = ["<0.1", "< 0,2", ">500", "ND", "n.d.", "0.3", "0.4 U", "2", "3"]
    table = pd.DataFrame({"Sampled": TIME[:9], "Reported": LATER[:9], "Analyte": "NH4", "Result": cells})
    table = table.assign(Qualifier=[""] * 5 + ["<", "", "J", ""], MDL=[np.nan] * 3 + [0.05] + [np.nan] * 5)
    corrected = table[8:].assign(Result="3.5", Reported=pd.Timestamp("2024-06-01"))
    pd.concat([corrected, table]).to_csv("lab.csv", index=False)
    results = results_in("lab.csv", STATES, reported="Reported")
    assert results.value.tolist() == [0.1, 0.2, 500, 0.05, 2, 0.3, 0.4, 2, 3, 3.5]
    assert results.side.tolist() == [-1, -1, 1, -1, -1, -1, -1, 0, 0, 0]
    assert (results.reported - results.sampled)[:9].tolist() == [6 * 3600] * 9


@pytest.mark.parametrize("side", [-1, 1])
def test_limits_leave_no_bias_where_the_readings_tell_nothing(side):
    lab = PLANT[["time", "NO3"]].assign(NH4=np.random.default_rng(0).normal(10, 1, 400))
    limit = 10 + 0.3 * side
    past = side * (lab["NH4"] - 10) > 0.3
    filled = states(lab.assign(NH4=lab["NH4"].astype(object).mask(past, f"{'<>'[side > 0]}{limit}")))[:, 0]
    assert filled[past].mean() == pytest.approx(10 + side * norm.pdf(0.3) / norm.sf(0.3), abs=0.1)
    np.testing.assert_array_equal(filled[~past], lab["NH4"][~past])


def test_a_few_far_values_in_a_second_table_are_named():
    tables = {"plant": HISTORY, "lab": LAB, "again": LAB[:2].assign(NH4=40.0)}
    assert any("'NH4' at the same times. 4 such" in note for note in make_record(tables, **tank.ROLES).notes)
    assert not any("same times" in note for note in make_record(tables | {"again": LAB[:2]}, **tank.ROLES).notes)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_files_name_need_not_be_utf_8():
    LAB.to_csv(name := os.fsdecode("Kläranlage.csv".encode("latin-1")), index=False)
    np.testing.assert_array_equal(make_record([HISTORY, name], **tank.ROLES).episodes[0].states, states(LAB))


def test_a_time_with_no_zone_among_times_with_one_is_refused():
    times = (TIME.astype(str) + "+02:00").mask(np.arange(len(LAB)) % 4 == 3, "2024-05-14 08:00")
    with pytest.raises(KmheError, match=r"line 5 .*'2024-05-14 08:00' names no time zone"):
        record(LAB.assign(time=times), HISTORY.assign(time=HISTORY["time"].astype(str) + "+02:00"))


@pytest.mark.parametrize(("step", "clock"), [("1D", ("Date",)), ("1h", ("Date", "Hours"))])
def test_hours_beside_a_date_are_a_time_only_where_dates_repeat(step, clock):
    times = pd.date_range("2024-01-01", periods=len(PLANT), freq=step)
    hours = times.hour if step == "1h" else np.random.default_rng(0).integers(0, 25, len(times))
    found = make_record(PLANT.drop(columns="time").assign(Date=times.strftime("%F"), Hours=hours), **tank.ROLES)
    assert found.columns.time == clock and found.period.length == pd.Timedelta(step).total_seconds()
    np.testing.assert_array_equal(found.episodes[0].states, PLANT[STATES])


def test_a_sign_belongs_to_its_own_column():
    table = pd.DataFrame({"time": TIME[:3], "NO3": 1.0, "NO3 sign": ["<", "", ""], "NH4": [2.0, 3.0, 4.0]})
    for names in (["NH4"], STATES):
        results = results_in(table, names)
        assert [names[at] for at in results.state[results.side != 0]] == names[1:]


def test_nd_can_mean_not_determined():
    lab = PLANT[["time", *STATES]].astype({"NH4": object})
    lab.loc[::5, "NH4"] = "ND"
    for found in (record(lab), record(lab, missing="ND")):
        assert np.isnan(found.episodes[0].states[:, 0]).tolist() == (lab["NH4"] == "ND").tolist()


@pytest.mark.parametrize("kind", ["held", "interpolated"])
@pytest.mark.parametrize(("regular", "digits"), [(True, 2), (True, 6), (False, 4)])
def test_the_real_values_are_found(kind, regular, digits):
    rng = np.random.default_rng(0)
    rows = np.arange(1000)
    real = rows[7::24] if regular else np.cumsum(rng.integers(8, 30, 50))
    samples = pd.Series(rng.normal(5, 0.5, len(real)).round(digits), real).reindex(rows)
    filled = (samples.ffill() if kind == "held" else samples.interpolate()).bfill().round(digits).to_numpy()
    found, said = real_values(filled, rows.astype(float), rng.normal(size=(1000, 2)), None)
    assert said == kind and set(np.flatnonzero(found)) <= {0, *real} and found.sum() >= 0.9 * len(real)


@pytest.mark.parametrize("seed", range(3))
def test_real_values_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    rows = np.arange(1000.0)
    current = np.repeat(rng.normal(size=50), 20)
    slow = np.sin(rows / 60) + np.sin(rows / 170 + seed)
    for values in (
        (slow + rng.normal(0, 0.01, 1000)).round(1),  # a coarse analyser
        slow.round(1),
        (rows // 10) / 10,  # a coarse ramp
        slow.round(3),
        slow,
        np.cumsum(current),  # a charge
        np.maximum(np.sin(rows / 30), 0.6),  # mostly at a floor
        np.repeat(rng.integers(0, 3, 200), rng.integers(5, 30, 200))[:1000].astype(float),  # a grade
    ):
        assert real_values(values, rows, current[:, None], None)[0].all()


def test_the_user_can_say_which_it_is():
    held = PLANT.assign(NH4=PLANT["NH4"][::10].reindex(range(400)).ffill())
    coarse = PLANT.assign(NH4=(np.sin(np.arange(400) / 40) + 5).round(1))

    def count(table, **options):
        found = make_record(table, **tank.ROLES, options=reading_options(**options))
        return np.isfinite(found.episodes[0].states[:, 0]).sum()

    assert (count(held), count(held, lab_values="real"), count(coarse)) == (held["NH4"].diff().ne(0).sum(), 400, 400)
    assert count(coarse, lab_values="NH4=held") == pytest.approx(coarse["NH4"].diff().ne(0).sum(), abs=1)


def test_a_composite_is_scored_against_the_mean_before_it():
    lab = LAB.assign(NH4=PLANT["NH4"].rolling(8).mean())
    found = record(lab, composite="NH4=2h")
    assert (found.composite_rows, found.reading.composite) == ((8, 1), {"NH4": "2h"})
    model = tank.fitted().with_details(reading=replace(found.reading, longest_still=None))
    errors = tank.model().estimate(HISTORY)["NH4"].rolling(8).mean() - lab["NH4"]
    assert score_comparison(compare(model, [HISTORY, lab]))["rmse"]["NH4"] == pytest.approx((errors**2).mean() ** 0.5)
    assert score_comparison(compare(tank.fitted(), [HISTORY, lab]))["rmse"]["NH4"] > 10 * errors.std()
    with pytest.raises(KmheError, match="Give a length such as 24h"):
        record(lab, composite="8")


def test_a_fit_on_composites_estimates_each_moment():
    plant = tank.record(2000, 0)
    today = tank.record(200)
    lab = plant[STATES].rolling(8).mean().assign(time=plant["time"])[7::8]

    def error(**options):
        model = kmhe.fit([plant.drop(columns=STATES), lab], **tank.ROLES, method="linear", horizon=3, **options)
        return (model.estimate(today)["NH4"] - today["NH4"])[10:].std()

    assert error(composite="2h") < 0.3 * error()
