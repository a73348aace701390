"""Screening finds each fault that is put into a sound record, and none in records that only look odd."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from systems import shared_file

import kmhe
from kmhe.evaluation.table_survey import survey
from kmhe.fitting.cleaning.screening import examine
from kmhe.fitting.provenance import rows_seen
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.mbr.simulation import simulate
from kmhe.model import parts_of
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_history, read_record
from kmhe.records.assembly import make_record
from kmhe.records.origin import Origin
from kmhe.records.record import Columns, Episode, Period, Record, join_episodes
from kmhe.tables.options import ReadingOptions
from kmhe.tables.stamps import Stamps

ROWS = 1500
ROW = np.arange(ROWS)
IS_SAMPLED = ROW % 6 == 0
TIMES = pd.date_range("2025-03-01", periods=ROWS, freq="30min")
ROLES = {"inputs": ["feed"], "sensors": ["temp", "cond"], "states": ["conc"]}


def lagged(values, rows):
    values = np.asarray(values)
    decay = np.exp(-1 / rows)
    return lfilter([1 - decay], [1, -decay], values - values[0]) + values[0]


def delayed(values, rows):
    return np.pad(np.asarray(values), 50, mode="reflect")[50 - rows :][:ROWS]


def noise(size, seed=1):
    return np.random.default_rng(seed).normal(0, size, ROWS)


def sound_plant():
    """Two tanks in series, with a disturbance that only the sensors show."""
    feed = np.repeat(np.random.default_rng(0).uniform(30, 50, ROWS // 5), 5)
    first = lagged(delayed(feed, 1) - 40, 4) / 4 + lagged(noise(4, 2), 12)
    second = lagged(first, 10)
    return pd.DataFrame(
        {
            "feed": feed.round(2),
            "temp": (60 + 3 * second + noise(0.15, 3)).round(2),
            "cond": (800 + 30 * first + noise(2, 4)).round(1),
            "conc": 14 + 1.2 * first + second,
        }
    )


PLANT = sound_plant()
FEED, TEMP, COND, CONC = (PLANT[name] for name in PLANT)
RESULTS = CONC.round(3).where(IS_SAMPLED)


def table(**changed):
    frame = PLANT.assign(**changed)
    return frame.assign(time=TIMES, conc=frame["conc"].round(3).where(IS_SAMPLED))


def record(options=None, **changed):
    frame = table(**changed)
    sensors = tuple(name for name in frame if name not in ("time", "feed", "conc"))
    episode = Episode(*(frame[list(names)].to_numpy(float) for names in (["feed"], sensors, ["conc"])))
    stamps = Stamps((TIMES - pd.Timestamp(0)).total_seconds().to_numpy(), "local")
    columns = Columns(("feed",), sensors, ("conc",))
    reading = options or ReadingOptions()
    return Record(columns, (episode,), Period(1800.0, True), reading=reading, origin=Origin(stamps, ()))


def column(of, name):
    return np.hstack(join_episodes(of.episodes))[:, (*of.columns.measured, *of.columns.states).index(name)]


def between(start, stop):
    return np.isin(ROW, range(start, stop))


SCATTERED = ROW % 53 == 7
DAILY = (ROW % 48 >= 47) | (ROW % 48 == 0) | (ROW == ROWS - 1)
TWO_RESULTS = np.isin(ROW, [300, 1494])
LATER = ROW >= 1000


@pytest.mark.parametrize(
    ("name", "rows", "values", "kind"),
    [
        ("temp", SCATTERED, -127, "error code -127"),
        ("temp", SCATTERED, 85, "error code 85"),
        ("cond", SCATTERED, 0, "error code 0"),
        ("cond", ROW % 10 > 1, -200, "error code -200"),
        ("feed", SCATTERED, 65535, "error code 65535"),
        ("conc", ROW % 60 == 0, -1, "error code -1"),
        ("feed", ROW == 9, 1e300, "far out"),
        ("cond", DAILY, 0.55 * COND, "spikes or dips"),
        ("cond", between(600, 620), 0.01 * COND + noise(1), "spikes or dips"),
        ("cond", between(200, 1100), COND[200] + 0.01, "frozen"),
        ("conc", TWO_RESULTS, 10 * CONC, "slipped decimal"),
        ("conc", TWO_RESULTS, CONC / 10, "slipped decimal"),
    ],
)
def test_the_bad_values_are_left_out_and_no_others(name, rows, values, kind):
    faulty = {name: PLANT[name].mask(rows, values)}
    screened, (finding,) = examine(record(**faulty))
    assert (finding.name, finding.kind) == (name, kind)
    np.testing.assert_array_equal(column(screened, name), np.where(rows, np.nan, column(record(), name)))
    assert f"Left out {rows.sum():,} value(s)" in screened.notes[0]
    assert f"{TIMES[rows][0]:%Y-%m-%d %H:%M}" in screened.notes[0]

    kept = record(ReadingOptions(keep=(f"{name[:3]}*",)), **faulty)
    np.testing.assert_array_equal(column(examine(kept).record, name), column(kept, name))


@pytest.mark.parametrize(
    ("name", "gain", "offset"),
    [("cond", 1e-3, 0), ("feed", 60, 0), ("conc", 1000, 0), ("temp", 1.8, 32), ("cond", 1, 60), ("cond", 1.25, 0)],
)
def test_the_values_before_a_jump_are_brought_to_the_present_scale(name, gain, offset):
    screened, (finding,) = examine(record(**{name: PLANT[name].mask(LATER, gain * PLANT[name] + offset)}))
    assert finding.name == name and "at 2025-03-21 2" in finding.note
    now = gain * column(record(), name) + offset
    np.testing.assert_allclose(column(screened, name), now, atol=0.1 * np.nanstd(now))


@pytest.mark.parametrize(
    ("changed", "name", "words"),
    [
        ({"cond": COND.clip(upper=830)}, "cond", "highest value, 830"),
        ({"cond": (COND - 800) % 360}, "cond", "--angle cond"),
        ({"cond": (COND - 800) / 30 % (2 * np.pi) - np.pi}, "cond", "--angle cond"),
        ({"feed": FEED.groupby(ROW // 48).cumsum()}, "feed", "--counter feed"),
        ({"conc": delayed(CONC, -10)}, "conc", "--lab-shift 5h"),
        ({"conc": delayed(CONC, 2)}, "conc", "--lab-shift -1h"),
        ({"conc": CONC.mask(ROW == 300, 3 * CONC)}, "conc", "2025-03-07 06:00"),
        ({"lims": RESULTS.ffill()}, "lims", "lab values of 'conc'"),
        ({"lims": (4.43 * RESULTS.ffill().shift(9)).round(1)}, "lims", "lab values of 'conc'"),
        ({"lims": RESULTS.interpolate().round(2)}, "lims", "lab values of 'conc'"),
        ({"feed": (340 - 5 * TEMP).round(1)}, "feed", "follows the sensor 'temp'"),
        ({"feed": (0.2 * delayed(COND, 1) - 120).clip(32, 48)}, "feed", "follows the sensor 'cond'"),
        ({"cond": COND.mask(LATER), "cond 2": COND.where(LATER)}, "cond", "--rename 'cond=cond 2'"),
    ],
)
def test_what_is_doubtful_is_named_and_stays(changed, name, words):
    doubtful = record(**changed)
    screened, (finding,) = examine(doubtful)
    assert finding.name == name and words in finding.note
    np.testing.assert_array_equal(np.hstack(screened.episodes[0]), np.hstack(doubtful.episodes[0]))


IS_OFF = ROW // 40 % 5 == 3
SOUND = {
    "as it is": {},
    "a real step": {"cond": COND + 300 * LATER, "conc": CONC + 12 * LATER},
    "a pump that stops": {"feed": FEED.mask(IS_OFF, 0), "flow": (FEED + noise(0.2)).mask(IS_OFF, 0)},
    "pulses of a dose": {"feed": FEED + 100 * (ROW % 50 == 10), "cond": COND + 500 * (ROW % 50 == 11)},
    "set points and switches": {"set": np.repeat([5.0, 8, 6, 8, 5], ROWS // 5), "on": 1.0 * (FEED > 40)},
    "coarse and held": {"temp": TEMP.round(), "cond": COND.where(ROW % 4 == 0).ffill()},
    "a slow analyser": {"cond": COND.where(ROW % 8 == 0)},
    "an analyser beside the lab": {"analyser": (RESULTS + noise(0.05)).ffill().round(2)},
    "a meter of the input": {"flow": FEED + noise(0.2)},
    "a skewed state": {"conc": np.exp(CONC - 14)},
    "a lag to the sample point": {"conc": lagged(CONC, 6)},
    "a dead time from the input": {"conc": delayed(FEED, 4) + noise(0.1)},
    "one sensor with a dead time": {"cond": delayed(COND, 4)},
    "sluggish sensors": {"temp": lagged(TEMP, 4) + noise(0.1), "cond": lagged(COND, 4) + noise(1, 5)},
    "another quantity that begins": {"cond": COND.mask(LATER), "pH": (7 + noise(0.1)) * np.where(LATER, 1, np.nan)},
}


@pytest.mark.parametrize("case", SOUND)
def test_no_false_alarm(case):
    assert examine(record(**SOUND[case])).record.notes == ()


def test_the_simulated_plant_has_no_fault():
    findings = examine(Record(COLUMNS, (simulate("varied", 400).recorded,), PERIOD)).findings
    assert findings == []


def test_a_shift_is_advised_on_top_of_the_one_given():
    (note,) = examine(record(ReadingOptions(lab_shift="2h"), conc=delayed(CONC, -6))).record.notes
    assert "3 h after" in note and "--lab-shift 5h" in note


def test_declared_signals_and_their_channels_get_no_note():
    wave = np.sin((COND - 800) / 20).round(2)
    options = ReadingOptions(angle=("wind",), counter=("feed",), keep=("wind",))
    assert examine(record(options, **{"sin(wind)": wave, "feed": FEED.cumsum()})).findings == []


def test_keep_refuses_an_unknown_name():
    with pytest.raises(kmhe.KmheError, match=r"--keep.*'cnod'"):
        examine(record(ReadingOptions(keep=("cnod",))))


@pytest.mark.parametrize("seed", range(30))
def test_any_record_keeps_its_rows_and_some_values_of_each_column(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([1, 2, 11, 30, 200]))
    kinds = [
        rng.normal(size=rows),
        rng.standard_cauchy(rows) ** 5,
        rng.integers(0, 2, rows) * 1.0,
        np.full(rows, 3.0),
        rng.normal(size=rows) * 1e200,
        np.arange(rows) * 1e-200,
        np.where(np.arange(rows) > rows // 2, 1e3, 1) * rng.uniform(1, 2, rows),
    ]
    values = np.column_stack([kinds[kind] for kind in rng.integers(len(kinds), size=5)])
    values[1:][rng.random((rows - 1, 5)) < rng.choice([0, 0.3, 0.9])] = np.nan
    inputs = int(rng.integers(4))
    names = tuple("abcde")
    whole = Episode(*np.split(values, [inputs, 3], axis=1))
    episodes = tuple(whole.cut(start, start + 70) for start in range(0, rows, 70))
    odd = Record(Columns(names[:inputs], names[inputs:3], names[3:]), episodes, Period(60.0, True))
    screened = np.hstack(join_episodes(examine(odd).record.episodes))
    assert screened.shape == values.shape
    assert np.isfinite(screened).any(axis=0).all()
    assert np.isnan(screened[np.isnan(values)]).all()


def test_a_fit_on_a_faulty_record_is_as_good_as_on_a_sound_one_and_knows_its_rows():
    faulty = table(cond=COND.mask(between(500, 800), -9999), temp=TEMP.mask(LATER, 1.8 * TEMP + 32))
    model = kmhe.fit(faulty, **ROLES, method="linear", horizon=4)
    estimates = model.estimate(table(temp=1.8 * TEMP + 32).drop(columns="conc"))
    assert np.sqrt(np.mean((estimates["conc"] - CONC)[20:] ** 2)) < 0.12  # The sensors' noise alone makes 0.09.
    assert "nor are their 50 lab value(s)" in " ".join(model.notes)
    as_read = join_episodes(make_record(faulty, **ROLES).episodes)
    assert rows_seen(parts_of(model).details.provenance.lab_marks, as_read)[IS_SAMPLED].all()


def test_inspect_finds_the_same_without_roles():
    text = survey(table(temp=TEMP.mask(SCATTERED, -127), lims=RESULTS.ffill()), ReadingOptions())
    lines = {line.split()[0]: line for line in text.splitlines() if line}
    assert lines["temp"].endswith("error code -127") and lines["lims"].endswith("copy of 'conc'")
    assert "'temp' is exactly -127 in 29 rows between 2025-03-01 03:30" in text
    assert "Note:" not in survey(table(), ReadingOptions())
    assert "clipped" not in survey(table(cond=COND.astype(str).mask(COND < 770, "<770")), ReadingOptions())


def test_the_pipeline_screens_without_a_look_at_its_test_rows(tmp_path, capsys):
    in_test = ROW >= 1400
    faulty = table(temp=TEMP.mask(SCATTERED, -127), cond=COND.mask(in_test, COND / 1000))
    faulty.to_parquet(tmp_path / "plant.parquet")
    folders = Folders(tmp_path)
    tables = {"path": tmp_path / "plant.parquet", **ROLES}
    make_data(Params.model_validate({"data": {"source": "tables", "tables": tables}}), folders)
    history = read_history(folders)
    written = replace(history, episodes=(*history.episodes, *read_record(folders.record("test")).episodes))
    np.testing.assert_array_equal(column(written, "temp"), TEMP.mask(SCATTERED))
    np.testing.assert_array_equal(column(written, "cond"), faulty["cond"])
    assert "'temp' is exactly -127" in capsys.readouterr().out


def test_the_air_record_loses_its_error_code_and_keeps_its_summer():
    path = shared_file("real/AirQualityUCI.csv")
    found = examine(make_record(path, sensors="PT08*,T,RH", states="CO(GT)"))
    assert set(found.error_codes.values()) == {(-200,)} and len(found.error_codes) == 8
    assert {finding.kind for finding in found.findings} == {"error code -200"}
