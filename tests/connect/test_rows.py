"""From deliveries to logged estimates, with no network, and with moments that the test sets."""

import numpy as np
import pytest
import tank
from link_bench import PERIOD, RECORD, START, WAIT, Bench
from links import SIGNALS

import kmhe
from kmhe.connect.admission import ClockSetRight
from kmhe.connect.settings import CONNECT


@pytest.fixture
def bench(tmp_path, model_path):
    return lambda **keys: Bench(tmp_path, **keys)


def random_readings(rng, kind):
    """(arrival, name, time, value), with gaps, and with some that come late or twice."""
    readings = []
    for position, name in enumerate(SIGNALS):
        rows = np.flatnonzero(rng.random(120) < (0.6 if kind == "changes" else 0.95))
        offsets = {"scans": 0, "polled": 20 * position, "changes": rng.uniform(0, PERIOD, len(rows))}[kind]
        times = np.round(START + PERIOD * (rows + 15 * (rows > 70)) + offsets, 3)
        for unix, row in zip(times.tolist(), rows, strict=True):
            for _ in range(1 + (rng.random() < 0.05)):
                delay = rng.choice([0.1, 1.5, 100, 2000], p=[0.6, 0.3, 0.05, 0.05])
                readings.append((unix - START + delay, name, unix, RECORD[name][row]))
    return sorted(readings)


@pytest.mark.parametrize("seed", [0, 11])
@pytest.mark.parametrize("on_change", [[], ["air"], SIGNALS])
@pytest.mark.parametrize(
    ("kind", "grid"), [("scans", "scans"), ("polled", "scans"), ("changes", "scans"), ("changes", "clock")]
)
def test_a_replay_gives_what_was_logged(kind, grid, on_change, seed, bench, model_path, assert_replays):
    if grid == "clock":
        long = tank.record(600).melt("time", var_name="tag")
        kmhe.fit(long, **tank.ROLES, method="linear", horizon=3, grid="clock").save(model_path)
    rng = np.random.default_rng(seed)
    service = bench(on_change=on_change)
    origin = service.now
    for arrival, name, unix, value in random_readings(rng, kind):
        if origin + arrival > service.now + WAIT:
            service.wait(WAIT)
        service.wait(max(origin + arrival - service.now, 0))
        service.send(name, unix, value)
        if rng.random() < 0.03:
            service.recorder.commit(service.now)
            if rng.random() < 0.3:
                service.folder.checkpoint.write_bytes(b"damaged")
            service.start()
        elif rng.random() < 0.02:
            service.recorder.forget_values()
    service.wait(10)
    logged = service.table("estimates")
    assert len(logged) > 90
    assert_replays(service.path, logged)


def test_a_reading_counts_within_the_wait_and_is_late_after_it(bench):
    service = bench()
    service.send_rows(range(5))
    service.send_rows([5], names=["air", "pH"], seconds=WAIT - 0.5)
    service.send_rows([5], names=["DO"])
    service.send_rows([6], names=["air", "pH"])
    service.send_rows([6], names=["DO"])
    assert list(service.table("estimates")["status"][-2:]) == ["ok", "missing:DO"]
    assert list(service.table("set-aside")["reason"]) == ["late"]


def test_a_slow_scan_is_waited_for_once_its_length_is_known(bench):
    service = bench()
    for row in range(6):
        for position, name in enumerate(SIGNALS):
            service.send_rows([row], 20 * position, [name], seconds=WAIT + 1)
            service.wait(20 - WAIT - 1)
        service.wait(PERIOD - 60)
    assert list(service.table("estimates")["status"] == "ok") == [False] + [True] * 5


def test_a_late_change_of_a_standing_tag_counts_from_the_next_row(bench):
    service = bench(on_change=["air"])
    service.send_rows(range(3))
    service.send_rows([3], names=["DO", "pH"])
    service.send("air", START + 3 * PERIOD, 50.25)
    service.wait(1)
    service.start()
    service.send_rows([4, 5], names=["DO", "pH"])
    air = service.table(".").query("tag == 'air'")
    assert list(air["value"][-3:]) == [RECORD["air"][2], 50.25, 50.25]


@pytest.mark.parametrize("names", [["DO"], SIGNALS])
def test_a_stray_date_is_set_aside_and_closes_nothing(names, bench):
    service = bench()
    service.send_rows(range(5))
    service.send_rows([5], 1e8, names, seconds=0.1)
    service.send_rows([5], seconds=0.1)
    assert service.acknowledged == 15  # the stray is in doubt, and nothing is acknowledged past it
    service.send_rows(range(6, 10))
    assert service.row_numbers() == list(range(10))
    assert list(service.table("set-aside")["reason"]) == ["ahead"] * len(names)
    assert service.acknowledged == 30 + len(names)


def test_one_tag_with_a_wrong_clock_is_missing(bench):
    service = bench()
    service.send_rows(range(5))
    for row in range(5, 15):
        service.send_rows([row], 7200, ["DO"], seconds=0)
        service.send_rows([row], names=["air", "pH"])
    assert service.row_numbers() == list(range(15))
    assert set(service.table("estimates")["status"][5:13]) == {"missing:DO"}


@pytest.mark.parametrize(("jump", "lost_rows"), [(4, 0), (100_000, 3)])
def test_a_clock_that_jumps_ahead_is_followed_as_a_gap(jump, lost_rows, bench):
    service = bench()
    service.send_rows(range(5))
    service.send_rows(range(5, 12), jump * PERIOD)
    service.wait(WAIT + 1)
    assert service.row_numbers() == [*range(5), *range(5 + jump + lost_rows, 12 + jump)]
    assert service.table("estimates")["status"][5].startswith("gap")


def test_after_a_clock_has_jumped_back_no_row_comes_twice(bench):
    service = bench()
    service.send_rows(range(10))
    service.send_rows(range(10, 20), -4 * PERIOD + 1)
    assert np.round(service.row_numbers()).tolist() == list(range(16))


def test_a_clock_that_comes_back_from_the_far_future_starts_the_stream_anew(bench):
    service = bench()
    service.send_rows(range(5), 1e9)
    with pytest.raises(ClockSetRight):
        service.send_rows(range(5))
    earlier = service.folder.archive()
    service.start()
    service.send_rows(range(5, 8))
    assert service.row_numbers() == [5, 6, 7]
    assert len(service.table(earlier.name)) == 15


def test_a_new_model_goes_on_as_if_it_had_always_run(bench, model_path, estimate):
    service = bench()
    service.send_rows(range(20))
    tank.model(seed=1).save(model_path)
    service.start()
    service.send_rows(range(20, 30))
    logged = service.table("estimates")
    assert list(logged["status"][19:22]) == ["ok", "new-model", "ok"]
    assert logged["model"].nunique() == 2
    np.testing.assert_allclose(logged["NH4"][20:], estimate(RECORD[:30])["NH4"][20:], rtol=1e-9)


def test_too_many_readings_for_one_row_do_not_pile_up(bench, model_path, assert_replays, monkeypatch):
    monkeypatch.setitem(vars(CONNECT), "max_pending_readings", 60)
    long = tank.record(600).melt("time", var_name="tag")
    kmhe.fit(long, **tank.ROLES, method="linear", horizon=3, grid="clock").save(model_path)
    service = bench()
    for step in range(350):
        service.send_rows([step // 100], 9 * (step % 100), seconds=9)
        assert len(service.estimation.rows.pending) <= 60
    assert service.row_numbers() == [0, 1, 2, 3]
    assert_replays(service.path, service.table("estimates"))


def test_the_folder_keeps_to_its_size_and_the_stream_goes_on(bench, estimate):
    service = bench(max_size="100kB")
    for row in range(400):
        service.send_rows([row])
        service.estimation.save() if row % 10 == 0 else None
        service.folder.make_room()
        assert sum(path.stat().st_size for path in service.path.rglob("*.csv")) <= 100_000
        if row == 395:
            service.start()
    assert 0 < service.row_numbers()[0] < 300
    assert service.table("estimates")["NH4"].iloc[-1] == pytest.approx(estimate(RECORD)["NH4"].iloc[-1], rel=1e-9)


def test_a_models_marker_of_a_missing_value_means_what_it_does_in_a_table(bench, model_path):
    kmhe.fit(tank.record(600), **tank.ROLES, method="linear", horizon=3, missing="-200,0").save(model_path)
    service = bench()
    service.send("DO", START, -200.0)
    service.send("pH", START, 0.0)
    service.wait(1)
    assert list(service.table(".")["quality"]) == ["bad", "good"]
