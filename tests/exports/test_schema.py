"""What a fit has decided about its tables holds in service, and one bad cell or row does no harm there."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.errors import KmheError
from kmhe.live.files import estimate_file
from kmhe.model import parts_of
from kmhe.records.assembly import make_record
from kmhe.tables.options import reading_options

SIGNALS = ["air", "DO", "pH"]
NUMBERS = ["NH4", "NO3", "NH4_std", "NO3_std"]
UNITS = {"air": "m3/h", "DO": "mg/L", "pH": "", "NH4": "mg/L as N", "NO3": "mg/L"}
US = "%m/%d/%Y %H:%M"
HISTORY = tank.record(600, 0)
TODAY = tank.record(60, 5, start="2025-11-08")  # which could be 11 August
LABS = TODAY[["time", "NH4"]][::6].assign(NH4=lambda frame: frame["NH4"] + 0.05)


def export(wide, signals=SIGNALS, dates=US):
    """As the plant's historian writes it: long, with US dates, units, and 1 for good."""
    long = wide.melt("time", signals, var_name="tag").sort_values("time", kind="stable", ignore_index=True)
    return long.assign(time=long["time"].dt.strftime(dates), unit=long["tag"].map(UNITS), validity=1)


@cache
def model():
    tables = [export(HISTORY), export(HISTORY, ["NH4", "NO3"])]
    kmhe.fit(tables, **tank.ROLES, method="linear", horizon=3).save("m.kmhe")
    return kmhe.load("m.kmhe")


def assert_same(found, expected):
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-9)
    assert found["status"].tolist() == expected["status"].tolist()


def test_the_good_code_is_that_of_the_fit_though_most_rows_now_have_another():
    table = export(TODAY)
    table.loc[30:, "validity"] = 0
    blank = TODAY.copy()
    blank.loc[10:, SIGNALS] = np.nan
    assert_same(model().estimate(table), model().estimate(blank))
    assert_same(model().estimate(table, good=[0, 1]), model().estimate(TODAY))


def test_a_code_that_the_fit_never_saw_is_judged_by_the_first_and_named(caplog):
    table = TODAY.assign(**{"DO quality": [0] * 5 + [1] * 55})
    assert_same(tank.model().estimate(table), tank.model().estimate(TODAY.assign(DO=TODAY["DO"][:5])))
    assert "the first, 0, was taken for good" in caplog.text


@pytest.mark.parametrize("written", ["readings", "labs", "both"])
def test_a_single_day_has_the_order_of_day_and_month_of_the_fit(written):
    readings = TODAY if written == "labs" else export(TODAY)
    labs = LABS if written == "readings" else export(LABS, ["NH4"])
    expected = model().estimate(TODAY, labs=LABS)
    assert_same(model().estimate(readings, labs=labs), expected)
    assert (expected["NH4"] - model().estimate(TODAY)["NH4"]).abs().max() > 0.01


def test_dates_in_another_order_are_read_by_the_option_or_once_they_show_it(caplog):
    one_day = export(TODAY, dates="%d/%m/%Y %H:%M")
    assert model().estimate(one_day, dates="day-first")["time"].tolist() == TODAY["time"].tolist()
    overnight = tank.record(60, 5, start="2025-11-08 20:00")
    assert model().estimate(export(overnight, dates="%d/%m/%Y %H:%M"))["time"].tolist() == overnight["time"].tolist()
    assert "do not fit month/day/year, and were read as day/month/year" in caplog.text


def test_one_spoilt_date_does_not_turn_the_order_of_the_others(caplog):
    table = export(TODAY)
    table.loc[40, "time"] = "18/08/2025 03:15"
    assert model().estimate(table)["time"].tolist() == TODAY["time"].tolist()
    assert "'18/08/2025 03:15' is not month/day/year" in caplog.text


def test_other_units_are_converted_row_by_row(caplog):
    table = export(TODAY)
    is_changed = (table["tag"] == "air") & (table.index > 70)
    table.loc[is_changed, "value"] *= 1000 / 60
    table.loc[is_changed, "unit"] = "L/min"
    assert_same(model().estimate(table), model().estimate(TODAY))
    assert "converted 'air' from L/min to m3/h" in caplog.text
    assert_same(model().estimate(TODAY.assign(DO=1000 * TODAY["DO"]), unit={"DO": "µg/L"}), model().estimate(TODAY))


def test_a_row_of_units_is_converted_or_refused():
    def with_units(units, frame):
        header, rows = frame[["time", *SIGNALS]].to_csv(index=False).split("\n", 1)
        Path("t.csv").write_text(f"{header}\n{units}\n{rows}")
        return "t.csv"

    in_grams = with_units(",m³/h,g/L,-", TODAY.assign(DO=TODAY["DO"] / 1000))
    assert_same(model().estimate(in_grams), model().estimate(TODAY))
    with pytest.raises(KmheError, match=r"'DO' is in %, and the model has it in mg/L.*--unit"):
        model().estimate(with_units(",m3/h,%,-", TODAY))
    assert_same(model().estimate("t.csv", unit={"DO": "mg/L"}), model().estimate(TODAY))


def test_lab_results_in_a_unit_that_cannot_be_converted_are_counted_and_not_applied(caplog):
    labs = export(LABS, ["NH4"]).assign(unit="mg/L as NH4")
    assert_same(model().estimate(TODAY, labs=labs), model().estimate(TODAY))
    assert "10 value(s) were not used. 'NH4' is in mg/L as NH4, and the model has it in mg/L as N" in caplog.text


def test_a_limit_is_converted_with_its_results():
    def labs(factor, unit):
        cells = [f"{factor * value:.6f}" for value in LABS["NH4"].round(3) + 10]
        cells[3] = f"<{factor * 19.5:g}"
        return pd.DataFrame({"time": LABS["time"], "tag": "NO3", "value": cells, "unit": unit})

    assert_same(model().estimate(TODAY, labs=labs(1000, "µg/L")), model().estimate(TODAY, labs=labs(1, "mg/L")))


def test_a_unit_that_was_overruled_in_the_fit_is_not_converted_later():
    fitted = kmhe.fit([export(HISTORY), HISTORY[["time", "NH4", "NO3"]]], **tank.ROLES, method="linear", unit="DO=g/L")
    assert_same(fitted.estimate(export(TODAY)), fitted.estimate(TODAY))
    assert parts_of(fitted).details.reading.units["DO"] == "g/L"


@pytest.mark.parametrize("shape", [lambda frame: frame, export], ids=["wide", "long"])
def test_a_word_among_the_readings_is_a_missing_one(shape, caplog):
    is_calibrating = TODAY.index >= 12
    table = shape(TODAY.assign(DO=TODAY["DO"].astype(object).mask(is_calibrating, "CAL")))
    found = model().estimate(table)
    assert (table == "CAL").sum().sum() == 48  # the caller's frame is left as it was
    assert_same(found, model().estimate(TODAY.assign(DO=TODAY["DO"].mask(is_calibrating))))
    assert "missing:DO" in found["status"][12] and "'CAL' is not a number" in caplog.text


def test_a_column_of_spoilt_numbers_is_still_refused():
    with pytest.raises(KmheError, match=r"column 'DO': '5\.1\.2' is not a number"):
        model().estimate(TODAY.assign(DO="5.1.2"))


@pytest.mark.parametrize("unset", [3, 25])
def test_rows_from_before_the_clock_was_set_have_no_time(unset, caplog):
    times = TODAY["time"].astype(str).mask(TODAY.index < unset, TODAY.index.map("{} s since boot".format))
    found = model().estimate(TODAY.assign(time=times))
    assert_same(found[unset:], model().estimate(TODAY[unset:]))
    assert set(found["status"][:unset]) == {"no-time"} and f"{unset} such cell(s)" in caplog.text
    assert make_record(TODAY.assign(time=times), **tank.ROLES).episodes[0].rows == 60 - unset


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("days", [2, 40, 3700, -9000])
@pytest.mark.parametrize(
    "shape", [lambda frame: frame, lambda frame: export(frame, dates="%F %T")], ids=["wide", "long"]
)
def test_a_row_dated_far_off_does_not_stop_a_stream_that_gets_it_alone(shape, days, suffix, caplog):
    table = TODAY.copy()
    table.loc[20, "time"] += pd.Timedelta(days=days)
    for part in (table[:20], table[20:21], table[21:]):
        getattr(shape(part), f"to_{suffix}")(f"in.{suffix}", index=False)
        estimate_file(parts_of(model()), f"in.{suffix}", f"out.{suffix}", resume="state")
    found = getattr(pd, f"read_{suffix}")(f"out.{suffix}")
    assert_same(found[found["status"] != "no-time"], model().estimate(TODAY.drop(index=20)))
    assert f"dated {table['time'][20]:%F %R}, far from the others, and were set aside" in caplog.text


@pytest.mark.parametrize("slipped", [0, 4e9, 1e30])
def test_one_slipped_unix_time_leaves_the_others_dates(slipped):
    seconds = (TODAY["time"] - pd.Timestamp(0)).dt.total_seconds().mask(TODAY.index == 20, slipped)
    assert_same(model().estimate(TODAY.assign(time=seconds)).drop(index=20), model().estimate(TODAY.drop(index=20)))


def test_rows_after_a_gap_of_years_are_all_estimated():
    table = TODAY.copy()
    table.loc[57:, "time"] += pd.Timedelta(days=800)
    found = model().estimate(table)
    assert found["NH4"].notna().all() and found["status"][57].startswith("gap")


@pytest.mark.parametrize("shape", ["two files", "two columns", "long"])
def test_a_tag_that_was_renamed_is_one_signal(shape):
    early, late = TODAY[:30].rename(columns={"DO": "AT101"}), TODAY[30:]
    tables = {
        "two files": [early, late],
        "two columns": pd.concat([early, late]),
        "long": pd.concat([early.melt("time", var_name="tag"), late.melt("time", var_name="tag")]),
    }[shape]
    record = make_record(tables, **tank.ROLES, options=reading_options(rename="AT101=DO"))
    sensors = np.vstack([episode.sensors for episode in record.episodes])
    np.testing.assert_array_equal(sensors, TODAY[["DO", "pH"]])
    assert_same(model().estimate(tables, rename={"AT101": "DO"}), model().estimate(TODAY))


@pytest.mark.parametrize(
    ("option", "message"),
    [({"rename": "AT101=DO"}, "no column or tag 'AT101'"), ({"unit": "D0=mg/L"}, "--unit names 'D0'")],
)
def test_an_option_that_names_no_signal_is_refused(option, message):
    with pytest.raises(KmheError, match=message):
        make_record(TODAY, **tank.ROLES, options=reading_options(**option))


def test_the_grid_can_be_chosen():
    late = export(TODAY.assign(time=TODAY["time"] + pd.Timedelta("2min")))
    assert model().estimate(late)["time"][0] == pd.Timestamp("2025-11-08 00:02")
    assert model().estimate(late, grid="clock")["time"][0] == pd.Timestamp("2025-11-08 00:15")


def test_off_is_a_reading_of_a_switch_and_a_missing_one_of_any_other_signal():
    def with_pump(frame):
        return frame.assign(pump=np.where(frame["air"] > 50, "On", "Off"))

    fitted = kmhe.fit(with_pump(HISTORY), **tank.ROLES | {"inputs": ["air", "pump"]}, method="linear", horizon=3)
    found = fitted.estimate(with_pump(TODAY).assign(DO=TODAY["DO"].astype(object).mask(TODAY.index == 20, "Off")))
    in_numbers = TODAY.assign(pump=1.0 * (TODAY["air"] > 50), DO=TODAY["DO"].mask(TODAY.index == 20))
    assert_same(found, fitted.estimate(in_numbers))


def test_an_error_code_of_the_record_is_missing_in_service_too(caplog):
    spoilt = HISTORY.copy()
    spoilt.loc[7::41, ["DO", "NH4"]] = -9
    fitted = kmhe.fit(spoilt, **tank.ROLES, method="linear", horizon=3)
    labs = LABS.assign(NH4=LABS["NH4"].mask(LABS.index < 18, -9))
    assert_same(fitted.estimate(TODAY, labs=labs), fitted.estimate(TODAY, labs=LABS[3:]))
    assert "3 result(s) of 'NH4' that were an error code" in caplog.text
    is_code = TODAY.index.isin(range(20, 30))
    found = fitted.estimate(TODAY.assign(DO=TODAY["DO"].mask(is_code, -9)))
    assert_same(found, fitted.estimate(TODAY.assign(DO=TODAY["DO"].mask(is_code))))
    assert fitted.estimator().step({"DO": -9, "pH": 7}).status == "missing:DO"


def test_the_decimal_mark_is_that_of_the_fit_where_a_table_does_not_show_it():
    HISTORY.round(dict.fromkeys(SIGNALS, 2)).to_csv("history.tsv", sep="\t", decimal=",", index=False)
    fitted = kmhe.fit("history.tsv", **tank.ROLES, method="linear", horizon=3)
    today = TODAY[["time", *SIGNALS]].round(dict.fromkeys(SIGNALS, 3))
    today.to_csv("today.tsv", sep="\t", decimal=",", float_format="%.3f", index=False)
    assert_same(fitted.estimate("today.tsv"), fitted.estimate(today))


def test_inspect_shows_the_schema_and_python_gets_the_notes(run, caplog):
    model().save("m.kmhe")
    text = " ".join(run("inspect m.kmhe")[1].split())
    assert "month-first (--dates)" in text and "in 'validity', 1 (--good)" in text and "NH4 in mg/L as N" in text
    fitted = kmhe.fit(HISTORY.assign(pH=7.0), **tank.ROLES, method="linear", horizon=3)
    assert any("'pH' is constant" in note for note in fitted.notes) and set(fitted.notes) <= set(caplog.messages)


def test_a_model_of_two_nearly_equal_sensors_loads_again():
    def with_twin(frame):
        return frame.assign(twin=frame["DO"] + 0.15 * np.random.default_rng(0).normal(size=len(frame)))

    fitted = kmhe.fit(with_twin(HISTORY), **tank.ROLES | {"sensors": "DO,pH,twin"}, method="linear", horizon=3)
    assert np.abs(parts_of(fitted).calibration.bias.directions).max() > 1  # which is no sign of damage
    fitted.save("twin.kmhe")
    assert_same(kmhe.load("twin.kmhe").estimate(with_twin(TODAY)), fitted.estimate(with_twin(TODAY)))


def test_semicolons_mean_decimal_commas_though_the_fit_had_points():
    HISTORY.to_csv("history.csv", index=False)
    fitted = kmhe.fit("history.csv", **tank.ROLES, method="linear", horizon=3)
    today = TODAY[["time", *SIGNALS]].round(dict.fromkeys(SIGNALS, 3))
    today.to_csv("today.csv", sep=";", decimal=",", float_format="%.3f", index=False)
    assert_same(fitted.estimate("today.csv"), fitted.estimate(today))


def test_a_long_stretch_of_error_codes_is_no_shutdown_to_the_lab_results():
    spoilt = HISTORY.copy()
    spoilt.loc[7::41, SIGNALS] = -9
    fitted = kmhe.fit(spoilt, **tank.ROLES, method="linear", horizon=3)
    with_codes, blank = TODAY.copy(), TODAY.copy()
    with_codes.loc[10:45, SIGNALS] = -9
    blank.loc[10:45, SIGNALS] = np.nan
    assert_same(fitted.estimate(with_codes, labs=LABS), fitted.estimate(blank, labs=LABS))
