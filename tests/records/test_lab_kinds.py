"""Lab tables whose rows are of several kinds, are corrected, or are stamped by a clock that is off."""

import lab_records as labs
import numpy as np
import pandas as pd
import pytest
import tank
from lab_records import ROW, STATES

from kmhe.errors import KmheError
from kmhe.records.assembly import make_record
from kmhe.tables.lab_schema import describe_labs

PLANT = labs.plant(900, 0)
HISTORY = PLANT.drop(columns=STATES)
LAB = PLANT[["time", *STATES]][2::7]
COIN = np.random.default_rng(0).random(len(LAB)) < 0.45


def nh4(found):
    return np.concatenate([episode.states[:, 0] for episode in found.episodes])


def expected(lab):
    return lab["NH4"].reindex(PLANT.index)


def halved(column, labels):
    return LAB.assign(NH4=LAB["NH4"].mask(COIN, LAB["NH4"] / 2), **{column: np.where(COIN, *labels)})


@pytest.mark.parametrize(
    ("column", "labels"),
    [("Fraction", ("Dissolved", "Total")), ("zz", (7, 3)), ("Status", ("filtriert", "roh")), ("pore", (0.45, 1.2))],
)
@pytest.mark.parametrize("shape", [labs.as_long, pd.DataFrame])
def test_a_column_of_kinds_is_named_whatever_it_is_called(column, labels, shape):
    lab = shape(halved(column, labels))
    with pytest.raises(KmheError, match=f"--where {column}={labels[1]},"):
        labs.record(HISTORY, lab)
    np.testing.assert_array_equal(nh4(labs.record(HISTORY, lab, where={column: labels[1]})), expected(LAB[~COIN]))


@pytest.mark.parametrize("choice", ["*", "a|b"])
def test_the_user_can_keep_several_kinds(choice):
    lab = halved("kind", "ab")
    np.testing.assert_array_equal(nh4(labs.record(HISTORY, lab, where={"kind": choice})), expected(lab))


def test_kinds_are_found_across_small_files_and_between_files():
    lab = halved("kind", "ab")
    with pytest.raises(KmheError, match="--where kind=b"):
        labs.record(HISTORY, *(lab[start : start + 6] for start in range(0, 60, 6)))
    notes = labs.record(HISTORY, lab[COIN].drop(columns="kind"), lab[~COIN].drop(columns="kind")).notes
    assert any("'Table 2' lies" in note and "below 'Table 3'" in note for note in notes)


def test_kinds_beside_the_readings_are_chosen_without_the_loss_of_other_rows():
    table = HISTORY.join(halved("kind", "ab").drop(columns="time"))
    with pytest.raises(KmheError, match=r"--where 'kind=b\|'"):
        labs.record(table)
    np.testing.assert_array_equal(nh4(labs.record(table, where={"kind": "b|"})), expected(LAB[~COIN]))


@pytest.mark.parametrize("blank", [0.01, "<0.1", "ND"])
def test_a_few_blanks_and_spikes_are_left_out(blank):
    controls = PLANT[["time", "NH4"]][5::70]
    is_blank = np.arange(len(controls)) % 2 == 0
    controls = controls.assign(NH4=(controls["NH4"] + 3).astype(object).mask(is_blank, blank), x=1 + is_blank)
    found = labs.record(HISTORY, pd.concat([LAB.assign(x=0), controls]))
    np.testing.assert_array_equal(nh4(found), expected(LAB))
    assert labs.counted(found.notes) == len(controls)
    assert ("rows of 'NH4'", "those with '0' in column 'x'", "--where") in describe_labs(found.reading.schema.labs)


def test_labels_that_go_along_with_the_plant_raise_no_alarm():
    time = HISTORY["time"]
    cycle = 2 * np.sin(np.arange(900) * 2 * np.pi / 96) + 2 * (time.dt.day_of_week > 4) + 3 * (PLANT.index > 500)
    drift = np.linspace(0, 1, 900)  # which no sensor sees
    lab = LAB.assign(NH4=PLANT["NH4"] + cycle + drift)
    lab = lab.assign(
        analyst=np.where(COIN, "Ann", "Bo"),
        weekday=time.dt.day_name(),
        shift=time.dt.hour // 8,
        method=np.where(lab.index > 500, "new", "old"),
        lot=lab.index // 100,
        alarm=np.where(lab["NH4"] > lab["NH4"].quantile(0.9), "high", ""),
    )
    found = labs.record(HISTORY.assign(DO=HISTORY["DO"] + cycle), lab)
    assert labs.result_count(found) == 2 * len(lab) and not any("disagree" in note for note in found.notes)


@pytest.mark.parametrize("labels", [LAB["time"].dt.hour // 12, LAB.index > 500], ids=["schedule", "stretch"])
def test_an_offset_that_may_be_the_plants_own_is_only_named(labels):
    lab = LAB.assign(NH4=LAB["NH4"] + 3 * labels, k=1 * labels)
    found = labs.record(HISTORY, lab)
    np.testing.assert_array_equal(nh4(found), expected(lab))
    assert any("All were used" in note and "--where k=0" in note for note in found.notes)


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ({"Status": "Superseded"}, {"Status": "Final"}),
        ({"Hinweis": ""}, {"Hinweis": "korrigiert"}),
        ({"Reported": LAB["time"] + 8 * ROW, "Version": 1}, {"Reported": LAB["time"] + 99 * ROW, "Version": 2}),
    ],
)
def test_the_later_result_stands(wrong, right):
    others = LAB.drop(LAB.index[::9]).assign(**(wrong if "Version" in wrong else dict.fromkeys(wrong, "")))
    lab = pd.concat([LAB[::9].assign(**right), others, LAB[::9].assign(NH4=LAB["NH4"] * 1.5, **wrong)])
    found = labs.record(HISTORY, labs.as_long(lab))
    np.testing.assert_array_equal(nh4(found), expected(LAB))
    assert labs.counted(found.notes) == 2 * len(LAB[::9])


def test_another_kind_that_is_reported_later_is_no_correction():
    total = LAB.assign(Reported=LAB["time"] + ROW, k="t")
    dissolved = total.assign(Reported=LAB["time"] + 9 * ROW, k="d", NH4=LAB["NH4"] / 2)
    for later in (dissolved, dissolved[::3]):
        with pytest.raises(KmheError, match="Column 'k' tells them apart"):
            labs.record(HISTORY, pd.concat([total, later]))


def test_a_tag_spelled_nearly_like_a_state_is_counted_and_another_analyte_is_not():
    long = labs.as_long(LAB)
    other = long[long["Parameter"] == "NH4"].assign(Parameter="sNH4")
    long.loc[[0, 2, 4], "Parameter"] = ["NH4.", "NH4.", "NH4-N"]
    notes = " ".join(labs.record(HISTORY, pd.concat([long, other, other.assign(Parameter="NO2")])).notes)
    assert "2 result(s) named 'NH4.'" in notes and "--rename 'NH4-N=NH4'" in notes
    assert "sNH4" not in notes and "NO2" not in notes


@pytest.mark.parametrize(
    ("declared", "limit"), [(None, LAB["NH4"].nsmallest(4).iloc[-1]), (8.5, 8.5), ("missing", None)]
)
def test_the_schema_says_what_nd_stands_for(declared, limit):
    lab = LAB.assign(NH4=LAB["NH4"].astype(object).mask(LAB["NH4"].rank() <= 3, "ND"))
    found = labs.record(HISTORY, lab, not_detected=declared)
    assert found.reading.schema.labs.not_detected["NH4"] == limit
    read = nh4(found)[lab.index[lab["NH4"] == "ND"]]
    assert np.isnan(read).all() if limit is None else (read < limit).all()


@pytest.mark.parametrize("rows", [-4, 3])
@pytest.mark.parametrize("form", ["apart", "beside", "numbers", "no time"])
def test_a_shift_puts_each_result_at_its_true_time(form, rows):
    true = LAB[1:-1]
    off = true.set_axis(true.index - rows).assign(time=lambda lab: lab["time"] - rows * ROW)
    table = HISTORY.join(off[STATES])
    tables, shift = {
        "apart": ([HISTORY, off], rows * ROW),
        "beside": ([table], f"{15 * rows}min"),
        "numbers": ([table.assign(time=0.5 * table.index)], 0.5 * rows),
        "no time": ([table.drop(columns="time")], rows),
    }[form]
    np.testing.assert_array_equal(nh4(labs.record(*tables, lab_shift=shift)), expected(true))


def test_a_shift_keeps_a_result_in_its_run_and_must_suit_the_clock():
    table = labs.filled(PLANT[:120], "real").assign(time=np.arange(120) % 60)
    found = labs.record(table, lab_shift=5)
    assert np.flatnonzero(np.isfinite(nh4(found))).tolist() == [*range(7, 60, 6), *range(67, 120, 6)]
    assert labs.counted(found.notes) == 4
    with pytest.raises(KmheError, match="give a plain number"):
        labs.record(table, lab_shift="5h")
    with pytest.raises(KmheError, match="give a length such as 5h"):
        labs.record(HISTORY, LAB, lab_shift=5)


def test_a_column_that_the_plant_sets_is_never_refused():
    table = PLANT.assign(valve=np.random.default_rng(0).integers(0, 2, 900))
    found = make_record(table.assign(NH4=table["NH4"] + 2 * table["valve"]), **tank.ROLES)
    assert labs.result_count(found) == 1800 and any("column 'valve'" in note for note in found.notes)
