import numpy as np
import pandas as pd
import pytest

from kmhe.errors import KmheError
from kmhe.records.assembly import make_record
from kmhe.records.record import Columns, Period

QUARTER = Period(900.0, True)


def plant(rows=12, start="2024-05-01 22:00", freq="15min", tz=None):
    count = np.arange(rows, dtype=float)
    time = pd.date_range(start, periods=rows, freq=freq, tz=tz)
    return pd.DataFrame({"time": time, "Air": count, "DO_1": count + 0.1, "DO_2": count + 0.2, "NH4": count + 0.5})


def assemble(frames, **options):
    return make_record(frames, **{"inputs": ["Air"], "sensors": ["DO_*"], "states": ["NH4"], **options})


def rows_of(record):
    """The rows of each episode, with None for one that crosses a gap."""
    return [[None if np.isnan(row) else row for row in episode.inputs[:, 0]] for episode in record.episodes]


def test_columns_by_name_glob_and_position():
    record = make_record(plant(), inputs=" air ", sensors=["do_2, 3"], states=["N*"])
    assert record.columns == Columns(("Air",), ("DO_2", "DO_1"), ("NH4",), ("time",))
    assert (record.period, record.notes) == (QUARTER, ())
    np.testing.assert_array_equal(np.hstack(record.episodes[0])[1], [1, 1.2, 1.1, 1.5])


def test_a_name_with_brackets_or_a_comma_is_no_glob_or_list():
    frame = plant().rename(columns={"DO_1": "DO [mg/L]", "DO_2": "DO, rear"})
    assert assemble(frame, sensors=["do [mg/l]", "DO, rear"]).columns.sensors == ("DO [mg/L]", "DO, rear")


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (plant(), {"states": ["NH4_"]}, "no column 'NH4_'. Did you mean 'NH4'"),
        (plant(), {"states": [9]}, "Positions run from 1 to 5"),
        (plant(), {"states": ["DO_1"]}, "'DO_1' is in both sensors and states"),
        (plant(), {"sensors": [], "inputs": []}, "No sensors or inputs"),
        (plant().assign(NH4=np.nan), {}, "'NH4' has no value"),
        (plant().set_axis(["time", "Air", "DO_1", "DO_1", "NH4"], axis=1), {}, "columns 3 and 4"),
        ([plant(), plant().drop(columns="DO_2")], {}, "Table 2: has no column 'DO_2'"),
        ([plant(), plant(freq="h")], {}, "every 15 min, but Table 2 every 1 h"),
        (
            plant().assign(time=["2024-05-01 10:00"] * 3 + ["noon"] * 9),
            {},
            "row 4, column 'time': 'noon' is not a time",
        ),
        (plant().assign(time="2024-05-01"), {}, "most rows share their time"),
        (plant(2).assign(time=["13/01/2024", "01/14/2024"]), {}, "is not day/month/year, and .* not month/day/year"),
        (plant(3).assign(time=["01/02/2024", "02/01/2024", "03/03/2024"]), {}, "could be"),
        (plant()[:0], {}, "no rows"),
        (np.ones((3, 3)), {}, "must be a pandas DataFrame"),
    ],
)
def test_errors_name_the_cause(frames, options, message):
    with pytest.raises(KmheError, match=message):
        assemble(frames, **options)


@pytest.mark.parametrize(
    "formats",
    [
        {"Timestamp": "%Y-%m-%dT%H:%M:%SZ"},
        {"when": "%Y-%m-%d %H:%M:%S.%f+02:00"},
        {"when": "%d/%m/%Y %H:%M"},
        {"when": "%m/%d/%Y %I:%M:%S %p"},
        {"when": "%d.%m.%y %H:%M"},
        {"when": "%y-%m-%d %H:%M"},
        {"when": "%d-%b-%y %H:%M:%S"},
        {"when": "%b %d, %Y %I:%M %p"},
        {"when": "%Y%m%dT%H%M%S"},
        {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
        {"Time": "%H:%M", "Date": "%Y-%m-%d"},
        {"Time": "%H:%M:%S"},
        {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
        {"Date": "%Y-%m-%d", "Hour": "%H", "Minute": "%M"},
        {"Date": "%Y%m%d", "Time": "%H:%M"},
        {"timestamp": "%Y%m%d%H%M"},
    ],
    ids=lambda formats: " ".join(formats.values()),
)
def test_times_in_many_spellings(formats):
    frame = plant().drop(index=3)
    time = frame.pop("time")
    for name, form in formats.items():
        text = time.dt.strftime(form)
        frame[name] = text.astype(float) if text.str.isdigit().all() else text
    record = assemble(frame)
    assert (set(record.columns.time), record.period) == (set(formats), QUARTER)
    assert rows_of(record) == [[0, 1, 2, None, *range(4, 12)]]


def test_other_kinds_of_time():
    frame = plant()
    assert assemble(frame.set_index("time")).period == QUARTER
    assert assemble(frame.set_index("time").rename_axis(None)).period == QUARTER
    assert assemble(frame.drop(columns="time").assign(Date=45_000 + np.arange(12) / 96)).period == QUARTER
    assert assemble(frame.assign(time=np.arange(12) / 96)).period == Period(pytest.approx(1 / 96), False)
    assert assemble(frame.assign(Date="2024-05-01", time=np.arange(12) / 96)).period == QUARTER
    assert assemble(frame, time=[]).period is None
    assert assemble(frame.drop(columns="time").assign(T=np.arange(12.0))).period is None


@pytest.mark.parametrize("seed", range(10))
def test_short_gaps_are_crossed_and_long_ones_split_however_messy_the_stamps(seed):
    rng = np.random.default_rng(seed)
    frame = plant(300)
    frame["time"] += pd.to_timedelta(rng.uniform(-120, 120, 300), "s")
    frame = frame[rng.random(300) > 0.05].drop(index=range(100, 104), errors="ignore")
    kept = frame["Air"].to_numpy()
    record = assemble(pd.concat([frame, frame.sample(20, random_state=seed)]).sample(frac=1, random_state=seed))
    runs = np.split(kept, np.flatnonzero(np.diff(kept) > 4) + 1)
    assert rows_of(record) == [[row if row in run else None for row in np.arange(run[0], run[-1] + 1)] for run in runs]
    assert record.period.length == pytest.approx(900, rel=0.01)
    assert all(word in " ".join(record.notes) for word in ("sorted", "merged 20", "gap"))


@pytest.mark.parametrize("freq", ["15min", "h"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-30"),
        ("Europe/Berlin", "2024-10-26"),
        ("Europe/London", "2023-10-28"),
        ("America/Chicago", "2024-03-09"),
        ("America/Chicago", "2024-11-02"),
        ("Australia/Sydney", "2024-04-06"),
    ],
)
def test_daylight_saving_makes_no_gap_and_no_repeat(zone, day, freq):
    zoned = plant(40, f"{day} 22:00", freq, zone)
    local = zoned.assign(time=zoned["time"].dt.tz_localize(None))
    for frame in (zoned, zoned.astype({"time": str}), local, local[::-1]):
        assert rows_of(assemble(frame)) == [list(range(40))]
    assert "daylight-saving" in assemble(local).notes[0]


def test_a_lost_hour_on_another_night_is_a_gap():
    assert rows_of(assemble(plant(6, "2024-05-05", "h").drop(index=2))) == [[0, 1, None, 3, 4, 5]]


def test_rows_with_no_reading_stay_in_the_episode():
    frame = plant()
    frame.loc[[0, 4, 5], ["Air", "DO_1", "DO_2"]] = np.nan
    (episode,) = assemble(frame).episodes
    np.testing.assert_array_equal(np.hstack(episode), frame.drop(columns="time"))


def test_several_frames_are_episodes_in_time_order():
    late = plant(3, "2024-06-01").rename(columns=str.upper).iloc[:, ::-1]
    record = assemble([late, plant(4)])
    assert rows_of(record) == [[0, 1, 2, 3], [0, 1, 2]]


@pytest.mark.parametrize("own_table", [True, False])
def test_lab_values_go_to_the_nearest_sample(own_table):
    sensors = plant().drop(columns="NH4")
    minutes = pd.to_timedelta([-3, 30, 71, 1000], "min")
    lab = pd.DataFrame({"time": sensors["time"][0] + minutes, "NH4": [1.0, 2.0, 3.0, 4.0]})
    record = assemble([lab, sensors] if own_table else pd.concat([lab, sensors]).sort_values("time"))
    np.testing.assert_array_equal(record.episodes[0].inputs[:, 0], np.arange(12))
    assert pd.Series(record.episodes[0].states[:, 0]).dropna().to_dict() == {0: 1, 2: 2, 5: 3}
    assert len(record.episodes) == 1 and "left out 1 row" in " ".join(record.notes)


def test_the_sensor_table_settles_the_lab_tables_dates():
    sensors = plant(60, "2024-01-01", "D").drop(columns="NH4")
    sensors["time"] = sensors["time"].dt.strftime("%m/%d/%Y")
    lab = pd.DataFrame({"Sampled": ["01/02/2024", "02/01/2024"], "NH4": [1.0, 2.0]})
    assert pd.Series(assemble([sensors, lab]).episodes[0].states[:, 0]).dropna().to_dict() == {1: 1, 31: 2}


def test_a_lab_table_that_cannot_be_joined():
    sensors = plant().drop(columns="NH4")
    lab = plant()[["time", "NH4"]]
    for table, message in (
        (lab.drop(columns="time"), "not every table has a time column"),
        (lab.assign(time=lab["time"].dt.tz_localize("UTC")), "cannot be compared"),
        (lab.assign(time=lab["time"] + pd.Timedelta(days=9)), "No value of 'NH4' falls at the time"),
    ):
        with pytest.raises(KmheError, match=message):
            assemble([sensors, table])
