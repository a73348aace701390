"""Later lab tables are read by what the fit decided, and every result is used or counted."""

import logging
from dataclasses import replace

import lab_records as labs
import numpy as np
import pandas as pd
import pytest
import tank
from lab_records import ROW, STATES

from kmhe.evaluation.comparison import compare
from kmhe.live.frames import estimate_sheets
from kmhe.live.intake import Intake
from kmhe.live.labs.source import Labs
from kmhe.storage.model_file import read_model, write_model
from kmhe.tables.options import reading_options

PLANT = labs.plant(120)
READINGS = PLANT.drop(columns=STATES)
LAB = PLANT[["time", *STATES]][2 :: labs.SPACING]


def run(model, lab, readings=READINGS, *, reported=None, **options):
    intake = Intake(model, readings, reading_options(**options), labs=Labs(lab, reported=reported))
    return estimate_sheets(intake, list(intake.rows()))


def used(model, lab, **options):
    """The results of NH4 that acted, by the row of their sample."""
    results = run(model, lab, **options).lab_scheduler.used_results()
    results = results[results["state"] == 0]
    return dict(zip(results["step"] - 1, results["value"], strict=True))


@pytest.mark.parametrize("kind", ["real", "held", "interpolated"])
def test_a_table_of_real_results_serves_every_model(kind, tmp_path):
    write_model(labs.model(kind), tmp_path / "m.kmhe")
    model = read_model(tmp_path / "m.kmhe")
    assert model.details.reading == labs.model(kind).details.reading
    assert model.details.reading.schema.labs.kinds == dict.fromkeys(STATES, kind)
    lab = LAB.assign(NH4=LAB["NH4"].round())  # so that some repeat
    assert used(model, lab) == lab["NH4"].to_dict()


@pytest.mark.parametrize("kind", ["held", "interpolated"])
def test_a_filled_column_is_read_as_in_the_fit_however_short(kind):
    table = labs.filled(PLANT, kind)
    results = LAB["NH4"][1:]  # the first value was filled in backward, which hides the time of its sample
    assert used(labs.model(kind), table[:11], readings=READINGS[:11]) == results.loc[:8].to_dict()
    assert used(labs.model(kind), table) == results.to_dict()
    assert len(used(labs.model(kind), table, lab_values="real")) == 119


def test_a_filled_column_is_no_run_of_fresh_results_for_a_model_of_real_ones(caplog):
    model = labs.model("real")
    assert used(model, labs.filled(PLANT, "held")) == {0: PLANT["NH4"][2], **LAB["NH4"][1:]}
    assert "left out 100 result(s) of 'NH4' that repeat the one before" in caplog.text
    table = labs.filled(PLANT, "interpolated")
    run(model, table)
    assert "'NH4' looks interpolated between samples, but was read as real" in caplog.text
    assert used(model, table, lab_values="interpolated") == LAB["NH4"][1:].to_dict()


def test_a_value_that_repeats_by_chance_is_a_result():
    table = PLANT[:20].assign(NH4=PLANT["NH4"].mask(PLANT.index == 9, PLANT["NH4"][8]))
    assert used(labs.model("real"), table) == table["NH4"].to_dict()


def test_nd_and_tntc_take_their_limits_from_the_schema(caplog):
    model = labs.model_of(READINGS, LAB)
    schema = model.details.reading.schema.labs
    lab = LAB[:3].assign(NH4=["BDL", "TNTC", "n.d."])
    assert used(model, lab) == {2: schema.lowest["NH4"], 8: schema.highest["NH4"]}
    assert "left out 1 result(s) of 'NH4' that say ND" in caplog.text

    lowest = LAB["NH4"].nsmallest(2)
    model = labs.model_of(READINGS, LAB.assign(NH4=LAB["NH4"].astype(object).mask(LAB.index == lowest.index[0], "ND")))
    lab = LAB[:3].assign(NH4=["ND", "TNTC", 1.0])
    assert used(model, lab) == {2: lowest.iloc[1], 8: LAB["NH4"].max(), 14: 1.0}
    assert used(model, lab, not_detected=0.5)[2] == 0.5
    assert 2 not in used(model, lab, not_detected="NH4=missing")
    old = model.with_details(reading=replace(model.details.reading, schema=None))
    assert used(old, lab) == {2: 1.0, 8: 1.0, 14: 1.0}


def test_rows_of_another_kind_than_the_fits_are_left_out(caplog):
    lab = LAB[:2].assign(Fraction=["Dissolved", "total"])
    assert list(used(labs.model("real"), lab)) == [8]
    assert "left out 1 result(s) of 'NH4' that have 'Dissolved' in column 'Fraction'" in caplog.text
    assert list(used(labs.model("real"), lab, where={"Fraction": "*"})) == [2, 8]


def test_a_new_label_or_column_that_may_matter_is_named(caplog):
    model = labs.model_of(READINGS, LAB.assign(code=1))
    assert len(used(model, LAB[:2].assign(code=[1, 2]))) == 2
    assert "used 1 result(s) of 'NH4' that have '2' in column 'code'" in caplog.text
    is_odd = np.arange(len(LAB)) % 2
    run(model, LAB.assign(NH4=LAB["NH4"] + is_odd, zz=is_odd))
    assert "in column 'zz', '1' lies" in caplog.text


def test_a_superseded_result_acts_until_its_correction_is_known():
    first = LAB[:1].assign(NH4=LAB["NH4"] + 0.03, Reported=LAB["time"] + 4 * ROW, Status="Superseded")
    final = first.assign(NH4=LAB["NH4"] - 0.02, Reported=LAB["time"] + 20 * ROW, Status="Final")
    both, before, after = (
        run(labs.model("real"), lab, reported="Reported").frame["NH4"]
        for lab in (pd.concat([final, first]), first, final)
    )
    assert both[:22].equals(before[:22]) and both[22:].equals(after[22:]) and (before != after)[6:].all()
    assert used(labs.model("real"), pd.concat([final, first])) == {2: final["NH4"][2]}


def test_a_word_or_a_far_date_changes_nothing_else(caplog):
    lab = LAB.assign(Reported=(LAB["time"] + ROW).astype(str))
    bad = lab[:4].assign(time=lab["time"][:4] + ROW * np.array([1, 1, 350_000, 1]), NO3=np.nan)
    bad = bad.assign(NH4=["pending", 9.0, 9.0, 9.0], Reported=["", "pending", "2024-05-14 09:00", "2034-01-01 09:00"])
    found, clean = (run(labs.model("real"), each, reported="Reported").frame for each in (pd.concat([bad, lab]), lab))
    pd.testing.assert_frame_equal(found, clean)
    assert labs.counted(caplog.messages) == 4 and "such as 'pending' in row 1" in caplog.text


@pytest.mark.parametrize(
    ("lab", "note"),
    [
        (LAB[:0], "has no result so far"),
        (labs.as_long(LAB).assign(Parameter="NH4."), "only rows named 'NH4.'"),
        (labs.as_long(LAB).assign(Site="in"), "no row with Site=out, so its 40 row(s) were left out"),
    ],
)
def test_a_table_with_no_result_yet_gives_the_plain_estimates(lab, note, caplog):
    model = labs.model("real")
    model = model.with_details(reading=replace(model.details.reading, where={"Site": "out"}))
    pd.testing.assert_frame_equal(run(model, lab).frame, tank.model().estimate(READINGS))
    assert note in caplog.text


def test_a_last_line_needs_no_line_end_unless_the_file_may_grow(tmp_path):
    path = tmp_path / "lab.csv"
    path.write_text(LAB[:2].to_csv(index=False).rstrip())
    assert list(used(labs.model("real"), path)) == [2, 8]


def test_the_model_remembers_a_shift():
    late = LAB.assign(time=LAB["time"] + 4 * ROW, Reported=LAB["time"] + 9 * ROW)
    model = labs.model_of(READINGS, late, lab_shift="-1h")
    true = LAB.assign(Reported=LAB["time"] + 5 * ROW)
    expected = run(model, true, reported="Reported", lab_shift=0)
    pd.testing.assert_frame_equal(run(model, late, reported="Reported").frame, expected.frame)
    assert used(model, late) == LAB["NH4"].to_dict()
    beside = READINGS.join(late[STATES].set_axis(LAB.index + 4))
    for tables in ([READINGS, late], beside):
        np.testing.assert_array_equal(compare(model, tables).truth[:110], LAB[STATES].reindex(range(110)))


@pytest.mark.parametrize("has_time", [True, False])
def test_a_shifted_value_beside_the_readings_waits_for_its_row(has_time):
    table = READINGS.assign(NH4=pd.Series({30: PLANT["NH4"][26] + 0.03}))
    table = table if has_time else table.drop(columns="time")
    found = run(labs.model("real"), table, table, lab_shift="-1h")
    plain = run(labs.model("real"), table.assign(NH4=np.nan), table)
    assert found.lab_scheduler.used_results()["step"].tolist() == [27]
    assert np.flatnonzero(found.frame["NH4"] != plain.frame["NH4"])[0] == 30


def troubled(seed, *, words):
    """Readings with a gap and a shutdown, and lab tables with results that cannot be used for every reason."""
    rng = np.random.default_rng(seed)
    plant = labs.plant(400, seed)
    readings = plant.drop(columns=STATES, index=range(100, 130))
    readings.loc[200:239, ["air", "DO", "pH"]] = 0
    lab = labs.as_long(plant[["time", *STATES]][2::5]).assign(Site="out", Status="Final", Fraction="Total")

    def some():
        return lab.sample(rng.integers(1, 4), random_state=rng)

    def moved(by):
        return some().assign(time=lambda rows: rows["time"] + by)

    extras = [
        some(),
        some().assign(Result=lambda rows: rows["Result"] + 0.01),
        some().assign(Site="in"),
        some().assign(Status="Superseded"),
        some().assign(Status="Rejected"),
        some().assign(Parameter="NH4."),
        some().assign(time=pd.NaT),
        moved(ROW / 5),
        moved(-900 * ROW),
        moved(350_000 * ROW),
        moved(ROW).assign(Result="ND"),
        moved(2 * ROW).assign(Result="<9"),
    ]
    if words:
        extras += [moved(3 * ROW).assign(Result="pending"), moved(3 * ROW).assign(Fraction="Dissolved")]
    tables = [pd.concat([lab, *extras]).sample(frac=1, random_state=rng), some()]
    return readings, tables, {"where": {"Site": "out"}, "not_detected": "missing"}


@pytest.mark.parametrize("seed", range(3))
def test_every_result_is_used_or_counted(seed, caplog):
    readings, tables, options = troubled(seed, words=False)
    exclude = "2024-05-17 03:00..2024-05-17 09:00"
    found = labs.record(readings, *tables, exclude=exclude, **options)
    assert labs.result_count(found) + labs.counted(found.notes) == sum(map(len, tables))

    readings, tables, options = troubled(seed, words=True)
    caplog.set_level(logging.INFO, "kmhe")
    results = run(labs.model("real"), tables, readings, **options).lab_scheduler.used_results()
    assert len(results.drop_duplicates(["step", "state"])) + labs.counted(caplog.messages) == sum(map(len, tables))

    caplog.clear()
    truth = compare(labs.model("real"), [readings, *tables], options=reading_options(**options), exclude=exclude).truth
    assert np.isfinite(truth).sum() + labs.counted(caplog.messages) == sum(map(len, tables))


@pytest.mark.parametrize("kind", ["real", "held"])
def test_every_value_beside_the_readings_is_used_or_counted(kind, caplog):
    table = labs.filled(labs.plant(200), kind)
    table = pd.concat([table, table[7:10], table[13:16].assign(DO=4.0), table[20:21].assign(time=pd.NaT)])
    given = table[STATES].count().sum()
    found = labs.record(table)
    assert labs.result_count(found) + labs.counted(found.notes) == given
    truth = compare(labs.model(kind), table).truth
    assert np.isfinite(truth).sum() + labs.counted(caplog.messages) == given
