"""Declared angles and counters, from the conversion itself to the commands."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import kmhe
from kmhe.cli import main
from kmhe.errors import KmheError
from kmhe.evaluation.inspection import describe
from kmhe.model import parts_of
from kmhe.records.assembly import make_record
from kmhe.records.conversions import Conversions, Converter
from kmhe.tables.options import reading_options
from kmhe.tables.schema import Counter

NAN = np.nan
ROLES = {"inputs": ["wind", "total"], "sensors": ["vane"], "states": ["x"]}


def plant(rows, seed):
    """`wind` goes round the circle, `vane` wobbles about north, and `total` is reset every 24 rows."""
    rng = np.random.default_rng(seed)
    wind = np.cumsum(rng.normal(0, 40, rows))
    flow = rng.uniform(5, 15, rows)
    x = np.zeros(rows)
    for k in range(1, rows):
        x[k] = 0.7 * x[k - 1] + np.cos(np.radians(wind[k - 1] - 50)) + 0.2 * (flow[k - 1] - 10) + 0.01 * rng.normal()
    return pd.DataFrame(
        {
            "time": pd.date_range("2025-01-01", periods=rows, freq="h"),
            "wind": wind % 360,
            "total": pd.Series(flow).groupby(np.arange(rows) // 24).cumsum(),
            "vane": (10 * x + 5 * rng.normal(size=rows)) % 360,
            "x": x,
        }
    )


def record_of(values, **options):
    table = pd.DataFrame({"a": values, "x": np.arange(len(values), dtype=float)})
    return make_record(table, sensors="a", states="x", time=[], options=reading_options(**options))


@pytest.mark.parametrize(
    ("from_zero", "readings", "increases"),
    [
        (True, [5, 7, 10, 4, 6], [NAN, 2, 3, 4, 2]),
        (False, [990, 995, 2, 8], [NAN, 5, 5, 6]),
        (True, [5, 7, NAN, NAN, 16, 15.5], [NAN, 2, NAN, NAN, 3, -0.5]),
        (True, [5, 7, NAN, 6, 9], [NAN, 2, NAN, 2, 3]),
        (True, [5, *[NAN] * 30, 6, 9], [*[NAN] * 32, 3]),
    ],
)
def test_a_counter_becomes_its_increase_row_by_row(from_zero, readings, increases):
    converter = Converter(Conversions({}, {"a": Counter(from_zero)}), ["a"])
    np.testing.assert_array_equal([converter.convert(np.array([[value]]))[0, 0] for value in readings], increases)


def test_a_rollover_is_told_from_a_reset():
    total = np.cumsum(np.random.default_rng(0).uniform(9, 11, 400))
    record = record_of(total % 256, counter="a")
    assert np.nanmax(np.abs(record.episodes[0].sensors - 10)) <= 1


@pytest.mark.parametrize(("turn", "lowest"), [(360, 0), (360, -180), (2 * np.pi, 0), (2 * np.pi, -np.pi)])
def test_an_angle_that_keeps_to_an_arc_is_unwrapped(turn, lowest):
    true = lowest + turn * np.random.default_rng(0).uniform(-0.3, 0.3, 300)
    readings = (true - lowest) % turn + lowest
    readings[7] = -9999
    record = record_of(readings, angle="*")
    offset = np.delete(record.episodes[0].sensors[:, 0] - true, 7)
    assert np.ptp(offset) < 1e-9 and np.isnan(record.episodes[0].sensors[7, 0])
    assert "1 value(s) that are no angle" in " ".join(record.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle": "b"}, "--angle.*'b'"),
        ({"counter": "x"}, "--counter.*'x'"),
        ({"angle": "a", "counter": "a"}, "both"),
        ({"angle": "a"}, "neither degrees nor radians"),
        ({"counter": "a"}, "does not add up"),
    ],
)
def test_wrong_declarations_are_refused(options, message):
    with pytest.raises(KmheError, match=message):
        record_of(np.random.default_rng(0).normal(800, 10, 100), **options)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "plant.kmhe"
    kmhe.fit(plant(700, 0), **ROLES, angle="wind,vane", counter="tot*", method="linear", horizon=3).save(path)
    return path


def test_the_user_gives_raw_columns_to_estimate_and_step(path):
    model = kmhe.load(path)
    assert (model.inputs, model.sensors) == (("wind", "total"), ("vane",))
    assert "wind, in degrees, as its sine and cosine" in describe(parts_of(model))
    table = plant(100, 1)
    table.loc[80, "wind"] = NAN
    found = model.estimate(table)
    assert (found["x"] - table["x"])[20:80].abs().max() < 0.1
    assert found["status"][found["status"] != "ok"].to_dict() == {1: "missing:total", 81: "missing:wind"}

    estimator = model.estimator()
    for k, row in table.iterrows():
        if k == 50:
            estimator = pickle.loads(pickle.dumps(estimator))
            copy.copy(estimator).step([0.0], [0.0, 1e4])
        x, _, status = estimator.step(row[["vane"]], table.iloc[k - 1] if k else None)
        assert (x[0], status) == (pytest.approx(found["x"][k]), found["status"][k])


def test_resuming_and_faster_rows_change_nothing(path, tmp_path):
    table = plant(100, 1).drop(index=[*range(60, 70), 80])
    expected = kmhe.load(path).estimate(table)
    assert expected["status"][71] == "missing:total" and (expected["x"] - table["x"]).abs().iloc[-5:].max() < 0.1
    source, out = tmp_path / "in.csv", tmp_path / "out.csv"
    for rows in (30, 60, len(table)):
        table[:rows].to_csv(source, index=False)
        main(["estimate", str(path), str(source), "--out", str(out), "--resume", str(tmp_path / "state")])
    np.testing.assert_allclose(pd.read_csv(out)["x"], expected["x"], atol=1e-4)

    between = table[:50].assign(time=table["time"] + pd.Timedelta("20min"), total=table["total"] + 3)
    faster = kmhe.load(path).estimate(pd.concat([table[:50], between], ignore_index=True))
    np.testing.assert_allclose(faster["x"][:50], expected["x"][:50])


def test_the_report_of_a_table_knows_its_rows_and_names_the_signals(path, tmp_path):
    plant(700, 0).to_csv(tmp_path / "in.csv", index=False)
    main(["evaluate", str(path), str(tmp_path / "in.csv"), "--report", str(tmp_path / "report.html")])
    page = (tmp_path / "report.html").read_text()
    assert "was fitted on all of these lab values" in page
    assert "sin(wind)" not in page.partition('<table class="worth">')[2].partition("</table>")[0]
