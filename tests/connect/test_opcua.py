"""`kmhe connect` against node-opcua."""

import itertools
import signal
import time

import links
import numpy as np
import pandas as pd
import pytest
import tank
from links import PASSWORD, SIGNALS, milliseconds

import kmhe

RECORD = tank.record(200, seed=5)
READINGS = RECORD[["time", *SIGNALS]]
_prefixes = (f"t{number}." for number in itertools.count())


class Tags:
    """One test's tags on a server. The signals start with the values of `first`."""

    def __init__(self, plant, first=READINGS[:1], history=True, prefix=None):
        self.plant = plant
        self.prefix = prefix or next(_prefixes)
        for name in SIGNALS:
            self.add(name, history=history, value=first[name].iloc[0], time=milliseconds(first["time"].iloc[0]))
        self.add("soft", writable=True, value=0, time=0)

    def add(self, name, **details):
        self.plant.order("add", tag=self.prefix + name, **details)
        return self.address(name)

    def address(self, name):
        return f"nsu=urn:test:tags;s={self.prefix}{name}"

    def set(self, name, value, when, status="Good"):
        self.plant.order("set", readings=[[self.prefix + name, value, milliseconds(when), status]])

    def set_rows(self, frame, names=SIGNALS):
        for row in frame.to_dict("records"):
            when = milliseconds(row["time"])
            self.plant.order("set", readings=[[self.prefix + name, row[name], when] for name in names])

    def written(self, name="soft"):
        return self.plant.written(self.prefix + name)


@pytest.fixture(scope="module")
def plant(certificates):
    plant = links.Plant(certificates)
    plant.order("start")
    yield plant
    plant.stop()


@pytest.fixture
def service_on(tmp_path, model_path, stopping):
    def make(tags, **keys):
        usual = {
            "model": "plant.kmhe",
            "opcua": {"url": tags.plant.url},
            "read": {name: tags.address(name) for name in SIGNALS},
            "write": {"NH4": tags.address("soft")},
        }
        return stopping(links.Service(tmp_path, **usual | keys))

    return make


def assert_written(service, writes, expected):
    """Each row, never after a newer one, and none with two values."""
    service.wait(lambda: len({write["time"] for write in writes()}) >= len(expected))
    got = pd.DataFrame(writes())
    assert got["time"].is_monotonic_increasing
    got = got.drop_duplicates(["time", "value"])
    assert list(got["time"]) == [milliseconds(when) for when in expected["time"]]
    assert list(got["status"] == "Good") == list(expected["status"] == "ok")
    np.testing.assert_allclose(got["value"], expected["NH4"], rtol=1e-7)


def test_writes_what_a_file_gives_with_its_quality(plant, service_on, estimate, assert_replays):
    tags = Tags(plant)
    write = {"NH4": tags.address("soft"), "NH4_std": tags.add("std", type="Float", writable=True)}
    write |= {"heartbeat": tags.add("beat", type="Int16", writable=True), "NH4_high": tags.add("high", writable=True)}
    service = service_on(tags, write=write).start()
    expected = READINGS[:30].copy()
    tags.set_rows(READINGS[1:10])
    for row, names, status in ((10, ["DO"], "UncertainLastUsableValue"), (11, ["DO", "pH"], "BadSensorFailure")):
        for name in SIGNALS:
            tags.set(name, READINGS[name][row], READINGS["time"][row], status if name in names else "Good")
        expected.loc[row, names] = np.nan
    tags.set_rows(READINGS[12:30])
    expected = estimate(expected)
    assert_written(service, tags.written, expected)
    assert [write["status"] for write in tags.written()[10:12]] == ["Uncertain", "Bad"]
    service.wait(lambda: len(tags.written("beat")) > 1)
    assert service.stop() == 0

    assert tags.written()[-1]["status"] == "UncertainLastUsableValue"
    assert tags.written("std")[-1]["value"] == pytest.approx(expected["NH4_std"].iloc[-1], rel=1e-6)
    assert tags.written("high")[-1]["value"] == pytest.approx(
        (expected["NH4"] + 1.96 * expected["NH4_std"]).iloc[-1], rel=1e-4
    )
    assert [write["value"] for write in tags.written("beat")[:2]] == [1, 2]
    assert_replays(service.folder, service.logged())


@pytest.mark.parametrize("fault", ["kill", "cut", "deaf"])
def test_the_servers_history_fills_a_gap(fault, plant, service_on, stopping, estimate):
    tags = Tags(plant)
    network = stopping(links.Network(plant.port))
    service = service_on(tags, opcua={"url": f"opc.tcp://127.0.0.1:{network.port}"}).start()
    tags.set_rows(READINGS[1:20])
    service.wait_for_rows(10)
    if fault == "kill":
        service.stop(signal.SIGKILL)
    else:
        network.state = fault
    tags.set_rows(READINGS[20:100])
    time.sleep(1)
    network.state = "sound"
    if fault == "kill":
        service.start(waits=False)
    for row in range(100, 150):  # while it connects
        tags.set_rows(READINGS[row : row + 1])
        time.sleep(0.05)
    assert_written(service, tags.written, estimate(READINGS[:150]))


def test_a_history_of_many_pages_is_read_whole(plant, service_on, estimate):
    readings = tank.record(2200, seed=5)[["time", *SIGNALS]]
    tags = Tags(plant, readings)
    service = service_on(tags, write=None).start()
    service.wait_for_rows(1)
    service.stop()
    tags.set_rows(readings[1:])
    service.start().wait_for_rows(2200)
    np.testing.assert_allclose(service.logged()["NH4"], estimate(readings)["NH4"], rtol=1e-7)


def test_a_restarted_server_with_no_history_leaves_a_gap(certificates, service_on, stopping, estimate):
    first = stopping(links.Plant(certificates))
    second = stopping(links.Plant(certificates, first.port, shifted=True))
    tags = Tags(first, history=False)
    first.order("start")
    service = service_on(tags).start()
    tags.set_rows(READINGS[1:20])
    service.wait(lambda: len(tags.written()) == 20)
    first.stop()
    service.wait(lambda: service.get("/health")[0] == 503)

    later_tags = Tags(second, READINGS[30:31], history=False, prefix=tags.prefix)
    second.order("start")
    service.wait_until_connected()
    later_tags.set_rows(READINGS[31:50])
    service.wait(lambda: milliseconds(READINGS["time"][49]) in [write["time"] for write in later_tags.written()])
    expected = estimate(READINGS[:50].drop(index=range(20, 30)))
    assert_written(service, lambda: tags.written() + later_tags.written(), expected)


def test_a_silent_tag_holds_and_is_not_stuck_until_it_vanishes(plant, service_on, estimate, assert_replays):
    readings = READINGS.assign(pH=READINGS["pH"][0])
    assert estimate(readings[:150])["status"].str.contains("stuck:pH").any()
    tags = Tags(plant, history=False)
    service = service_on(tags).start()
    tags.set_rows(readings[1:150], ["air", "DO"])
    service.wait_for_rows(150)
    assert not service.logged()["status"].str.contains("stuck|missing").any()

    plant.order("remove", tag=f"{tags.prefix}pH")
    service.wait(lambda: "read.pH" in service.get("/health")[1])
    tags.set_rows(readings[150:160], ["air", "DO"])
    service.wait_for_rows(160)
    tags.add("pH", value=7.0, time=milliseconds(READINGS["time"][150]))
    service.wait(lambda: service.get("/health")[0] == 200)
    time.sleep(0.3)
    tags.set_rows(readings[160:170], ["air", "DO"])
    service.wait_for_rows(170)
    is_missing = service.logged()["status"].str.contains("missing:pH")
    assert list(np.flatnonzero(is_missing)) == list(range(150, 160))
    assert_replays(service.folder, service.logged())


def test_rows_go_on_while_no_tag_changes(plant, service_on, model_path, assert_replays):
    history = tank.record(600).assign(time=pd.date_range("2024-05-14", periods=600, freq="500ms"))
    kmhe.fit(history, **tank.ROLES, method="linear", horizon=3).save(model_path)
    tags = Tags(plant, READINGS[:1].assign(time=pd.Timestamp.now("UTC")))
    service = service_on(tags).start()
    tags.set_rows(READINGS[1:2].assign(time=pd.Timestamp.now("UTC")))
    count = len(service.logged())
    service.wait_for_rows(count + 15)
    service.stop()
    times = pd.to_datetime(service.logged()["time"])
    assert times.diff()[-4:].dt.total_seconds().tolist() == pytest.approx([0.5] * 4, abs=1e-3)
    assert times.iloc[-1] < pd.Timestamp.now("UTC")
    assert_replays(service.folder, service.logged())


@pytest.mark.parametrize("has_status_tag", [True, False])
def test_a_tag_that_refuses_a_quality_never_shows_a_bad_estimate_as_good(has_status_tag, plant, service_on):
    tags = Tags(plant)
    write = {"NH4": tags.add("plc", writable=True, bare=True)}
    if has_status_tag:
        write["status"] = tags.add("status", type="Int16", writable=True, bare=True)
    service = service_on(tags, write=write).start()
    service.wait(lambda: service.metric("published") == 1)
    for name in SIGNALS:
        tags.set(name, READINGS[name][1], READINGS["time"][1], "BadSensorFailure" if name == "DO" else "Good")
    service.wait(lambda: service.metric("published") == 2)
    tags.set_rows(READINGS[2:3])
    service.wait(lambda: service.metric("published") == 3)
    first, doubtful, last = service.logged()["NH4"]
    expected = [first, 0, 1, doubtful, last, 0] if has_status_tag else [first, last]
    own = lambda: [write["value"] for write in plant.writes if write["tag"].startswith(tags.prefix)]  # noqa: E731
    service.wait(lambda: len(own()) >= len(expected))
    assert own() == pytest.approx(expected)


def test_reads_by_opcua_with_a_lab_tag_and_writes_by_mqtt(plant, service_on, broker, peer, assert_replays):
    tags = Tags(plant)
    labs = {"read": {"NH4": tags.add("lab", value=0, time=milliseconds(READINGS["time"][0]))}, "age": "1h"}
    service = service_on(tags, mqtt={"port": broker.port}, write={"NH4": "soft/NH4"}, labs=labs).start()
    tags.set_rows(READINGS[1:20])
    service.wait_for_rows(20)
    for row in (19, 20):  # the second is the same result, stamped anew
        tags.set("lab", RECORD["NH4"][15] + 0.03, READINGS["time"][row])
    service.wait(lambda: service.metric("lab_results") == 1)
    tags.set_rows(READINGS[20:30])
    service.wait(lambda: len(peer.got()) == 30)
    (result,) = service.journalled_labs().itertuples()
    assert milliseconds(result.time) == milliseconds(READINGS["time"][15])
    assert_replays(service.folder, service.logged(), "--labs", service.folder)
    assert not tags.written()


def test_a_check_finds_each_fault_and_writes_nothing(plant, service_on):
    tags = Tags(plant)
    read = {name: tags.address(name) for name in SIGNALS}
    read |= {"slip": tags.address("slip"), "far": "nsu=urn:other;s=x"}
    read |= {"word": tags.add("word", type="String", value="many", time=0)}
    write = {
        "NH4": tags.address("soft"),
        "NO3": tags.add("fixed"),
        "NH4_std": tags.add("i", type="Int32", writable=True),
    }
    result = service_on(tags, read=read, write=write).run("--check")
    lines = {line.split()[0]: line for line in result.stdout.splitlines()}
    assert result.returncode == 1
    assert [key for key, line in lines.items() if line.endswith(" ok")] == [
        *("model", "read.air", "read.DO", "read.pH", "write.NH4")
    ]
    for key, words in {
        "read.air": "Double  read, history",
        "read.slip": "BadNodeIdUnknown",
        "read.far": "namespace",
        "read.word": "no number",
        "write.NO3": "may not write",
        "write.NH4_std": "needs a Float",
    }.items():
        assert words in lines[key]
    assert service_on(tags).run("--check").returncode == 0
    assert not tags.written()


def test_a_dry_run_writes_nothing(plant, service_on):
    tags = Tags(plant)
    write = {"NH4": tags.address("soft"), "heartbeat": tags.add("beat", writable=True)}
    service = service_on(tags, write=write).start("--dry-run")
    service.wait(lambda: "  NH4 " in service.log)
    assert service.stop() == 0
    assert not tags.written() + tags.written("beat")


def test_encryption_needs_trust_on_both_sides(plant, service_on, certificates, tmp_path):
    def secured(**keys):
        usual = {"url": plant.url, "username": "kmhe", "password_file": "password"}
        return service_on(tags, opcua=usual | {key: str(certificates / name) for key, name in keys.items()})

    def assert_refused(service, words):
        result = service.run()
        assert result.returncode == 1
        assert words in result.stderr
        assert "Traceback" not in result.stderr
        assert "sesame" not in result.stderr + result.stdout

    tags = Tags(plant)
    (tmp_path / "password").write_text("close sesame\n")
    assert "thumbprint" in secured().run("--make-certificate").stdout
    assert (tmp_path / "live/state/client.key").stat().st_mode & 0o077 == 0
    assert_refused(secured(server_certificate="other.pem"), "not the one in opcua.server_certificate")
    assert_refused(secured(ca="other.pem"), "not signed by the CA")
    assert_refused(secured(ca="ca.pem"), "Have it trust")
    plant.order("trust", file=str(tmp_path / "live/state/client.pem"))
    assert_refused(secured(ca="ca.pem"), "refused the user or the password")

    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    service = secured(server_certificate="plant.pem").start()
    service.wait(tags.written)
    assert PASSWORD not in service.log
