"""link.yaml and the service's folder as stored formats. version-1.tar.xz holds one of each, and never changes."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from link_bench import PERIOD, START, Bench

from kmhe.cli import main
from kmhe.connect.link import load_link
from kmhe.connect.outbox import Cursor, Outbox
from kmhe.errors import KmheError

LEAST = {"folder": "live", "mqtt": {}, "read": {"air": "a", "DO": "b", "pH": "c"}}
NODES = {"air": "nsu=urn:x;s=air"}


@pytest.fixture
def stored(tmp_path, model_path):
    with tarfile.open(Path(__file__).with_name("version-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_a_link_file_of_version_1_means_what_it_did(stored):
    link = load_link(stored / "link.yaml")
    assert (link.wait, link.stale_after, link.max_size, link.labs.age) == (2, 3600, 2 * 10**9, 7200)
    assert (link.source, link.changing_tags, link.mqtt.good) == ("mqtt", ("air",), ("fine", "0"))
    assert link.writes_to("opcua") == {"NH4_std": "nsu=urn:plant;s=NH4.std"}
    assert (link.read["DO"].address, link.read["DO"].value) == ("plant/probes", "oxygen.v")
    assert (link.folder, link.opcua.password_file) == (stored / "live", stored / "password")


@pytest.mark.parametrize("lost", ["nothing", "checkpoint", "readings"])
def test_a_folder_of_version_1_goes_on(lost, stored, estimate):
    journal = stored / "live/readings-2024-05-14-0001.csv"
    whole = journal.read_text()
    if lost == "checkpoint":
        (stored / "live/state/checkpoint").unlink()
    if lost == "readings":  # so that only the checkpoint can tell what came before
        journal.write_text(whole.replace(",DO,", ",XX,"))
    service = Bench(stored, on_change=["air"])
    service.send_rows(range(16, 20))
    journal.write_text(journal.read_text().replace(",XX,", ",DO,"))
    expected = estimate(service.path, "--labs", service.path)
    np.testing.assert_allclose(service.table("estimates")["NH4"], expected["NH4"], rtol=1e-7)
    assert len(expected) == 20
    assert Cursor(stored / "live/state/mqtt.sent", Outbox(service.folder).latest).time == START + 12 * PERIOD


def test_half_written_lines_are_dropped(stored):
    for path in [*stored.glob("live/*.csv"), *stored.glob("live/*/*.csv")]:
        path.write_text(path.read_text() + "2024-05-14T04:00:00.000000Z,D")
    service = Bench(stored, on_change=["air"])
    service.send_rows(range(16, 18))
    assert service.row_numbers() == list(range(18))
    assert set(service.table(".")["tag"]) == {"air", "DO", "pH", "NH4"}


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("state/folder.json", '"version": 1', '"version": 2'), ("readings-2024-05-14-0001.csv", ",1\n", ",2\n")],
)
def test_a_newer_folder_is_refused(name, old, new, stored):
    path = stored / "live" / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(KmheError, match="Upgrade kmhe"):
        Bench(stored)


def test_an_edited_quality_is_not_taken_for_a_bad_one(stored, capsys):
    path = stored / "live/readings-2024-05-14-0001.csv"
    path.write_text(path.read_text().replace(",good,", ",fine,", 1))
    assert main(["estimate", str(stored / "plant.kmhe"), str(path), "--out", "-"]) == 1
    assert "line 2: its quality" in capsys.readouterr().err


def test_rows_that_were_not_sent_come_from_the_disk_in_order(tmp_path, model_path):
    service = Bench(tmp_path)
    service.send_rows(range(400), seconds=0)
    service.wait(10)
    unsent = Outbox(service.folder).after(START + 9 * PERIOD)
    assert [(estimate.time - START) / PERIOD for estimate in unsent] == list(range(10, 400))


def test_a_name_that_a_spreadsheet_would_run_stays_text(tmp_path, model_path):
    name = '=HYPERLINK("x","y")'
    service = Bench(tmp_path, read=LEAST["read"] | {name: "d"})
    service.send(name, START, 1.0)
    service.wait(1)
    assert not pd.read_csv(next(service.path.glob("*.csv")))["tag"][0].startswith("=")
    service.start()
    assert service.recorder.latest == {name: START}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"version": 2}, "Upgrade"),
        ({"wiat": "2s"}, "wiat"),
        ({"wait": "soon"}, "wait: give a length of time"),
        ({"max_size": "1kB"}, "max_size"),
        ({"mqtt": None}, "needs a section mqtt or opcua"),
        ({"mqtt": {"port": 0}}, "mqtt.port"),
        ({"mqtt": {"password": "sesame"}}, "does not belong in this file"),
        ({"mqtt": {"username": "a", "password_env": "sesame"}}, "mqtt.password_env"),
        ({"mqtt": {"ca": "absent.pem"}}, "mqtt.ca"),
        ({"mqtt": None, "opcua": {"url": "opc.tcp://a:sesame@127.0.0.1:1"}, "read": NODES}, "no user or password"),
        ({"mqtt": None, "opcua": {"url": "opc.tcp://127.0.0.1:1"}, "read": {"air": "ns=2;s=a"}}, "read.air"),
        ({"read": {"air": "plant/#"}}, "read.air"),
        ({"write": {"NH4": "a"}}, "write.NH4: has the same address as read.air"),
        ({"model": "plant.kmhe", "write": {"NH3": "d"}}, "write.NH3"),
        ({"model": "plant.kmhe", "read": {"air": "a"}}, "'DO'"),
        ({"model": "plant.kmhe", "period": "1s"}, "period"),
        ({"model": "absent.kmhe"}, "absent.kmhe"),
    ],
)
def test_a_fault_in_the_link_file_is_named(keys, words, tmp_path, model_path, capsys):
    (tmp_path / "link.yaml").write_text(json.dumps(LEAST | keys))
    assert main(["connect", str(tmp_path / "link.yaml")]) == 1
    message = capsys.readouterr().err
    assert words in message
    assert str(tmp_path) in message
    assert "sesame" not in message


@pytest.mark.parametrize(
    ("section", "is_taken"),
    [
        ({"mqtt": {"host": "broker.example"}}, False),
        ({"mqtt": {"host": "127.0.0.1.example"}}, False),
        ({"mqtt": {"host": "broker.example", "insecure": "no"}}, False),
        ({"mqtt": {"host": "broker.example", "insecure": True}}, True),
        ({"mqtt": {"host": "broker.example", "ca": "ca.pem"}}, True),
        ({"opcua": {"url": "opc.tcp://plc.example:4840"}}, False),
        ({"opcua": {"url": "opc.tcp://plc.example:4840", "policy": "Basic256Sha256"}}, False),
        ({"opcua": {"url": "opc.tcp://plc.example:4840", "server_certificate": "plc.der"}}, True),
        ({"opcua": {"url": "opc.tcp://[::1]:4840"}}, True),
    ],
)
def test_another_machine_needs_encryption_and_a_trusted_certificate(section, is_taken, tmp_path):
    """The file is only read: nothing connects."""
    path = tmp_path / "link.yaml"
    path.write_text(json.dumps({"folder": "live", "read": NODES} | section))
    if is_taken:
        assert load_link(path).protocols == list(section)
    else:
        with pytest.raises(KmheError, match="insecure"):
            load_link(path)
