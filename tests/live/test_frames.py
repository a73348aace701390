import numpy as np
import pandas as pd
import pytest
import tank

from kmhe.errors import KmheError
from kmhe.live.frames import estimate_frame

NUMBERS = ["NH4", "NO3", "NH4_std", "NO3_std"]


def estimate(frame):
    return estimate_frame(tank.fitted(), frame)


def assert_same(left, right):
    np.testing.assert_array_equal(left[NUMBERS], right[NUMBERS])


def flagged(result, item):
    return result.index[result["status"].str.contains(item)].tolist()


def test_a_frame_gives_what_stepping_gives():
    frame = tank.record(40).set_axis(range(100, 140))
    result = estimate(frame)
    assert list(result) == ["time", *NUMBERS, "status"]
    pd.testing.assert_series_equal(result["time"], frame["time"])
    estimator = tank.model().estimator()
    held = None
    for label, row in frame.iterrows():
        step = estimator.step({"DO": row["DO"], "pH": row["pH"]}, held)
        held = {"air": row["air"]}
        np.testing.assert_allclose(result.loc[label, NUMBERS].astype(float), [*step.x, *step.std], rtol=1e-12)
    assert np.abs(result["NH4"] - frame["NH4"])[5:].max() < 0.15


def test_state_columns_names_and_the_form_of_time_do_not_matter():
    frame = tank.record(30)
    for other in (
        frame.assign(NH4="not read", NO3=np.nan),
        frame.rename(columns=lambda name: f" {name.upper()}").iloc[:, ::-1],
        frame.drop(columns="time"),
        frame.set_index("time"),
        frame.astype(str),
    ):
        assert_same(estimate(other), estimate(frame))
    assert list(estimate(frame.set_index("time"))) == [*NUMBERS, "status"]
    assert estimate(frame[:0]).shape == (0, 6)


def test_a_missing_column_is_named():
    with pytest.raises(KmheError, match="has no column 'air', 'pH'"):
        estimate(tank.record(5).drop(columns=["air", "pH"]))


def test_unsorted_rows_are_estimated_in_time_order_and_returned_in_their_own():
    frame = tank.record(50)
    for mixed in (frame.sample(frac=1, random_state=0), frame[::-1]):
        pd.testing.assert_frame_equal(estimate(mixed), estimate(frame).loc[mixed.index])


def test_jitter_changes_nothing():
    frame = tank.record(300)
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-120, 120, 300), "s")
    result = estimate(frame.assign(time=frame["time"] + jitter))
    pd.testing.assert_frame_equal(result.drop(columns="time"), estimate(frame).drop(columns="time"))


def test_repeats_and_lab_rows_keep_the_latest_estimate():
    frame = tank.record(20)
    lab = pd.DataFrame({"time": [frame["time"][9] + pd.Timedelta("12min")], "NH4": 3.0}, index=[91])
    extra = [frame.loc[[5]].assign(DO=9.0).set_axis([90]), lab, frame.loc[[7]].assign(time=pd.NaT).set_axis([92])]
    result = estimate(pd.concat([frame, *extra]))
    assert_same(result[:20], estimate(frame))
    assert_same(result.loc[[90, 91]], result.loc[[5, 9]])
    assert result["status"][20:].tolist() == ["repeated", "between-samples", "no-time"]
    assert result.loc[92, NUMBERS].isna().all()


def test_a_short_gap_is_crossed_as_missing_readings():
    frame = tank.record(30)
    holed = frame.copy()
    holed.loc[[10, 11], ["air", "DO", "pH"]] = np.nan
    result = estimate(frame.drop(index=[10, 11]))
    assert_same(result, estimate(holed).drop(index=[10, 11]))
    assert flagged(result, "gap") == [12]


def test_a_long_gap_starts_a_new_window():
    frame = tank.record(80).drop(index=range(20, 60))
    result = estimate(frame)
    assert flagged(result, "gap") == [60]
    assert result.loc[60, "NH4_std"] > result.loc[19, "NH4_std"]
    assert np.abs(result["NH4"] - frame["NH4"]).loc[64:].max() < 0.15


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_daylight_saving_is_named_and_changes_no_estimate(day):
    frame = tank.record(30)
    local = pd.date_range(day, periods=30, freq="15min", tz="Europe/Paris").tz_localize(None)
    result = estimate(frame.assign(time=local))
    assert_same(result, estimate(frame))
    assert len(flagged(result, "clock-change")) == 1


def test_other_periods_are_handled_and_named(caplog):
    frame = tank.record(40)
    fast = estimate(frame.set_index("time").resample("5min").ffill().reset_index())
    assert_same(fast[::3], estimate(frame))
    assert set(fast["status"][1::3]) == {"between-samples"}
    assert "sampled every 5 min, but the model every 15 min" in caplog.text
    assert flagged(estimate(frame[::2]), "gap") == list(range(2, 40, 2))
    odd = estimate(frame.assign(time=pd.date_range("2024-05-14", periods=40, freq="12min")))
    assert flagged(odd, "off-period") == list(range(4, 40))


def test_times_of_another_kind_are_named(caplog):
    frame = tank.record(10)
    assert_same(estimate(frame.assign(time=np.arange(10))), estimate(frame))
    assert "its times are numbers and the model's were dates" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_no_estimate_depends_on_a_later_row(seed):
    rng = np.random.default_rng(seed)
    frame = tank.record(60, seed)
    frame["time"] = frame["time"][0] + pd.to_timedelta(rng.choice([0, 5, 14, 15, 15, 16, 30, 200], 60).cumsum(), "min")
    frame.loc[rng.random(60) < 0.1, "DO"] = np.nan
    whole = estimate(frame)
    for stop in rng.integers(1, 60, 5):
        pd.testing.assert_frame_equal(estimate(frame[:stop]), whole[:stop], check_exact=True)
