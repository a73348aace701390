"""`kmhe connect` against Mosquitto."""

import json
import resource
import signal
import threading
import time

import links
import numpy as np
import pandas as pd
import pytest
import tank
from links import PASSWORD, SIGNALS, iso

import kmhe

RECORD = tank.record(300, seed=5)
READINGS = RECORD[["time", *SIGNALS]]


def assert_published(service, peer, expected):
    """Each row, in order, and none with two values. A row may come twice."""
    service.wait(lambda: len({message["time"] for message in peer.got()}) >= len(expected))
    got = pd.DataFrame(peer.got())
    assert got["time"].is_monotonic_increasing
    got = got.drop_duplicates()
    assert list(got["time"]) == [iso(when) for when in expected["time"]]
    assert list(got["status"]) == list(expected["status"])
    np.testing.assert_allclose(got[["value", "std"]], expected[["NH4", "NH4_std"]], rtol=1e-7)


def test_publishes_what_a_file_gives_and_its_journal_serves_every_command(mqtt_service, peer, estimate, assert_replays):
    service = mqtt_service(write={"NH4": "soft/NH4", "status": "soft/status", "heartbeat": "soft/beat"}).start()
    readings = READINGS.drop(index=[*range(40, 43), *range(100, 130)])
    readings.loc[60, "DO"] = np.nan
    peer.send_rows(readings)
    assert_published(service, peer, estimate(readings))
    assert {message.qos for message in peer.messages} == {1}
    assert list(peer.got()[0]) == ["time", "value", "std", "status"]
    service.wait(lambda: len(peer.got("soft/beat")) > 1)
    assert service.stop() == 0
    assert "error" not in service.log

    assert {message.topic for message in peer.messages} == {"soft/NH4", "soft/status", "soft/beat"}
    status = {message["status"]: message["value"] for message in peer.got("soft/status")}
    assert (status["ok"], status["missing:DO"], status["stale"]) == ("good", "uncertain", "uncertain")
    days = [path.name for path in sorted(service.folder.glob("*.csv"))]
    assert days == [f"readings-2024-05-{day}-0001.csv" for day in (14, 15, 16, 17)]
    assert_replays(service.folder, service.logged())


def test_goes_on_after_kills(mqtt_service, peer, estimate, assert_replays):
    service = mqtt_service().start()
    has_ended = threading.Event()
    sent = []

    def feed():
        for row in range(len(READINGS)):
            peer.send_rows(READINGS[row : row + 1])
            sent.append(row)
            if has_ended.wait(0.06):
                return

    feeder = threading.Thread(target=feed)
    feeder.start()
    for delay in np.random.default_rng(0).uniform(0, 0.6, 4):
        time.sleep(delay)
        service.stop(signal.SIGKILL)
        service.start()
    has_ended.set()
    feeder.join()
    assert_published(service, peer, estimate(READINGS[: len(sent)]))
    assert_replays(service.folder, service.logged())


@pytest.mark.parametrize("fault", ["cut", "stalled", "deaf"])
def test_the_brokers_queue_fills_a_fault_of_the_network(fault, mqtt_service, broker, peer, stopping, estimate):
    network = stopping(links.Network(broker.port))
    service = mqtt_service(mqtt={"port": network.port}, wait="1s").start()
    peer.send_rows(READINGS[:20])
    peer.send_rows(READINGS[20:21], ["air"])  # the rest of this scan is held up for longer than the wait
    service.wait(lambda: service.metric("readings_total") == 61)
    network.state = fault
    time.sleep(0.05)
    peer.send_rows(READINGS[20:21], ["DO", "pH"])
    peer.send_rows(READINGS[21:40])
    time.sleep(2)
    network.state = "sound"
    peer.send_rows(READINGS[40:50])
    assert_published(service, peer, estimate(READINGS[:50]))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_goes_on_after_the_broker_has_restarted(how, mqtt_service, broker, peer, estimate):
    service = mqtt_service().start()
    peer.send_rows(READINGS[:20])
    service.wait(lambda: len(peer.got()) == 20)
    broker.stop(how)
    service.wait(lambda: service.get("/health")[0] == 503)
    broker.start()
    service.wait_until_connected()
    peer.send_rows(READINGS[20:40])
    assert_published(service, peer, estimate(READINGS[:40]))
    assert service.get("/health")[0] == 200


def test_retained_doubled_late_and_unreadable_messages_change_nothing(mqtt_service, peer, estimate):
    peer.send("plant/DO", "99", retain=True)
    peer.send("plant/pH", {"time": "2024-05-01T00:00:00Z", "value": 99}, retain=True)
    service = mqtt_service().start()
    peer.send_rows(READINGS[:10])
    peer.send_rows(READINGS[5:10])
    service.wait_for_rows(10)
    peer.send("plant/DO", {"time": "2024-05-14T00:20:00Z", "value": 99})
    peer.send("plant/DO", {"time": iso(READINGS["time"][9]), "value": 99})
    for payload in ("", "high", b"\xff\xfe", "[" * 60_000, "1" * 70_000, '{"value": 1, "time": "noon"}', '{"v": 1}'):
        peer.send("plant/DO", payload)
    peer.send("plant/DO", "1" * 2_000_000)  # the broker drops it
    peer.send_rows(READINGS[10:20])
    assert_published(service, peer, estimate(READINGS[:20]))
    assert service.logged("set-aside")["reason"].value_counts().to_dict() == {"unreadable": 7, "late": 1, "doubled": 1}
    assert len(service.logged(".")) == 60


def test_fields_can_be_mapped_and_a_reading_that_is_not_good_is_missing(mqtt_service, broker, peer, estimate):
    read = {name: {"topic": "plant/all", "value": f"data.{name}.v", "quality": f"data.{name}.q"} for name in SIGNALS}
    service = mqtt_service(mqtt={"port": broker.port, "fields": {"time": "ts"}}, read=read).start()
    marks = {(5, "DO"): "Bad", (8, "pH"): "UncertainLastUsableValue", (9, "pH"): 0, (11, "DO"): 192}
    expected = READINGS[:15].copy()
    for row, values in READINGS[:15].iterrows():
        data = {name: {"v": values[name], "q": marks.get((row, name), "Good")} for name in SIGNALS}
        peer.send("plant/all", {"ts": links.milliseconds(values["time"]), "data": data})
    for row, name in list(marks)[:3]:
        expected.loc[row, name] = np.nan
    assert_published(service, peer, estimate(expected))


def test_with_no_model_it_records_what_fit_can_learn_from(mqtt_service, peer):
    labs = {"read": {"NH4": "lab/NH4"}}
    service = mqtt_service(model=None, labs=labs).start()
    peer.send_rows(READINGS)
    for row in RECORD[::2].itertuples():
        peer.send("lab/NH4", {"time": iso(row.time), "value": row.NH4})
    service.wait(lambda: service.metric("lab_results_total") == 150)
    service.stop()
    assert not peer.messages
    model = kmhe.fit(service.folder, inputs=["air"], sensors=["DO", "pH"], states=["NH4"], method="linear", horizon=3)
    other = tank.record(100, seed=6)
    assert (model.estimate(other)["NH4"] - other["NH4"])[10:].std() < 0.2 * other["NH4"].std()


def test_bare_numbers_are_dated_as_they_come(mqtt_service, peer, model_path, assert_replays):
    history = tank.record(600).assign(time=pd.date_range("2024-05-14", periods=600, freq="500ms"))
    kmhe.fit(history, **tank.ROLES, method="linear", horizon=3).save(model_path)
    service = mqtt_service().start()
    start = time.time()
    for row in range(6):
        time.sleep(max(start + row / 2 - time.time(), 0))
        for name in SIGNALS:
            peer.send(f"plant/{name}", repr(float(RECORD[name][row])))
    service.wait(lambda: len(peer.got()) >= 5)
    assert start <= pd.Timestamp(peer.got()[0]["time"]).timestamp() <= time.time()
    service.wait(lambda: "stale" in service.get("/health")[1])
    assert_replays(service.folder, service.logged())


@pytest.mark.parametrize("by", ["topic", "file"])
def test_lab_results_correct_the_estimates_and_raise_the_alarm(by, mqtt_service, peer, tmp_path, assert_replays):
    record = tank.record(900, seed=5)
    results = record.loc[5::10, ["time", "NH4"]].assign(NH4=lambda frame: frame["NH4"] + 1)
    labs = {"read": {"NH4": "lab/NH4"}} if by == "topic" else {"file": "lab.csv"}
    write = {"NH4": "soft/NH4", "alarm": "soft/alarm"}
    service = mqtt_service(labs=labs, write=write, zone="UTC").start()
    for start in range(0, 900, 300):
        peer.send_rows(record[start : start + 290])
        service.wait_for_rows(start + 290)
        known = results.loc[: start + 289]
        if by == "file":
            known.to_csv(tmp_path / "lab.csv", index=False)
        for row in known.itertuples() if by == "topic" else ():  # the earlier ones come again
            peer.send("lab/NH4", {"time": iso(row.time), "value": row.NH4})
        service.wait(lambda: len(service.journalled_labs()) == len(known))  # noqa: B023
        if start == 300:
            service.stop(signal.SIGKILL)
            service.start()
        peer.send_rows(record[start + 290 : start + 300])
    service.wait_for_rows(900)
    logged = service.logged()
    assert (logged["NH4"] - record["NH4"])[:280].abs().mean() < 0.05
    assert (logged["NH4"] - record["NH4"])[-100:].mean() > 0.5
    service.wait(lambda: peer.got("soft/alarm")[-1]["value"])
    assert "NH4" in json.loads(service.get("/health")[1])["warnings"][0]
    assert (logged["quality"].iloc[20], logged["quality"].iloc[-1]) == ("good", "uncertain")
    assert_replays(service.folder, logged, "--labs", service.folder)


def test_with_a_full_disk_nothing_is_acknowledged_or_lost(mqtt_service, peer, estimate, tmp_path):
    service = mqtt_service().start()
    peer.send_rows(READINGS[:20])
    service.wait_for_rows(20)
    limits = resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE)
    size = next(service.folder.glob("*.csv")).stat().st_size
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size + 100, limits[1]))  # in the middle of a line
    peer.send_rows(READINGS[20:60])
    service.wait(lambda: "cannot be written" in service.get("/health")[1])
    assert len(peer.got()) == 20
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, limits)
    assert_published(service, peer, estimate(READINGS[:60]))
    service.wait(lambda: service.get("/health")[0] == 200)


def test_a_dry_run_and_a_check_write_nothing(mqtt_service, peer):
    service = mqtt_service(write={"NH4": "soft/NH4", "status": "soft/status", "heartbeat": "soft/beat"})
    service.start("--dry-run")
    peer.send_rows(READINGS[:5])
    service.wait(lambda: f"{iso(READINGS['time'][4])}  NH4 " in service.log)
    assert service.stop(signal.SIGINT) == 0

    peer.send("plant/air", "50.5", retain=True)
    peer.send("plant/DO", "broken", retain=True)
    result = service.run("--check")
    lines = {line.split()[0]: line for line in result.stdout.splitlines()}
    assert result.returncode == 1
    assert lines["read.air"].split()[-3:] == ["50.5", "(good)", "ok"]
    assert "is no number" in lines["read.DO"]
    assert "no message" in lines["read.pH"]
    assert not peer.messages
    assert not service.folder.exists()


def test_a_second_service_on_one_folder_is_refused(mqtt_service):
    result = mqtt_service().start().run()
    assert result.returncode == 1
    assert "another `kmhe connect` is using it" in result.stderr


class TestWithTls:
    @pytest.fixture
    def broker(self, tmp_path, certificates, stopping):
        return stopping(links.Broker(tmp_path, certificates))

    def settings(self, broker, **keys):
        return {"port": broker.tls_port, "username": "kmhe", "password_env": "BROKER_PASSWORD"} | keys

    @pytest.mark.parametrize(("key", "name"), [("ca", "ca.pem"), ("server_certificate", "plant.pem")])
    def test_it_works_and_tells_of_a_forbidden_topic(
        self, key, name, mqtt_service, broker, peer, certificates, monkeypatch
    ):
        monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
        settings = self.settings(broker, **{key: str(certificates / name)})
        service = mqtt_service(mqtt=settings, write={"NH4": "plant/soft/NH4", "NO3": "soft/NO3"}).start()
        peer.send_rows(READINGS[:5])
        service.wait(lambda: len(peer.got("plant/soft/NH4")) == 5)
        assert "write.NO3: The broker refuses" in service.get("/health")[1]
        stored = b"".join(path.read_bytes() for path in service.folder.rglob("*") if path.is_file())
        assert PASSWORD not in service.log + service.get("/status.json")[1] + stored.decode("latin-1")

    @pytest.mark.parametrize(
        ("name", "password", "message"), [("other.pem", PASSWORD, "not trusted"), ("ca.pem", "guessed", "refused")]
    )
    def test_a_wrong_certificate_or_password_ends_it(
        self, name, password, message, mqtt_service, broker, certificates, monkeypatch
    ):
        monkeypatch.setenv("BROKER_PASSWORD", password)
        result = mqtt_service(mqtt=self.settings(broker, ca=str(certificates / name))).run()
        assert result.returncode == 1
        assert message in result.stderr
        assert len(result.stderr.splitlines()) == 1
        assert password not in result.stderr + result.stdout
