"""The page in a browser, /health and /metrics, and `kmhe demo`."""

import json
import os
import signal
import subprocess
import sys

import links
import pandas as pd
import pytest
import tank
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.browser import ABSENT, chromium, programs, wait_for

RECORD = tank.record(60, seed=5)
ODD_NAME = '<img src=x onerror="document.title=1">'


@pytest.fixture
def service(mqtt_service, peer):
    read = {name: f"plant/{name}" for name in links.SIGNALS} | {ODD_NAME: "plant/" + "long" * 30}
    service = mqtt_service(read=read, labs={"read": {"NH4": "lab/NH4"}}).start()
    peer.send_rows(RECORD[:30])
    peer.send("lab/NH4", {"time": links.iso(RECORD["time"][20]), "value": RECORD["NH4"][20]})
    service.wait_for_rows(30)
    return service


@pytest.mark.parametrize("width", [1200, 360])
def test_the_page_shows_the_service_and_keeps_up_with_it(width, service, peer):
    if not programs():
        (pytest.fail if os.environ.get("KMHE_NEEDS_BROWSER") else pytest.skip)(ABSENT)
    with chromium() as browser:

        def texts(selector):
            return browser.execute_script(
                f"return [...document.querySelectorAll('{selector}')].map(e => e.textContent)"
            )

        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        address = f"http://127.0.0.1:{service.port}/"
        browser.get(address)
        wait_for(browser, "document.querySelectorAll('#states circle').length == 1")
        assert texts("#states h3") == ["NH4", "NO3"]
        assert len(texts("#states polygon")) == len(texts("#states polyline")) == 2
        assert texts("#states .figure")[0].startswith(f"{service.logged()['NH4'].iloc[-1]:.4g} ± ")
        assert "plant.kmhe" in texts("#model")[0]
        assert texts("#tags .name")[-1] == ODD_NAME
        assert texts("#tags .badge") == ["good", "good", "good", "no reading"]
        assert sorted(texts("#instruments .name")) == ["DO", "air", "pH"]
        assert all(" ± " in text for text in texts("#instruments .number")) and "off" not in texts(
            "#instruments .badge"
        )
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width

        peer.send_rows(RECORD[30:31], ["air", "pH"])
        peer.send("plant/DO", {"time": links.iso(RECORD["time"][30]), "value": 5, "quality": "bad"})
        wait_for(browser, "document.getElementById('status').textContent.includes('missing:DO')")
        assert texts("#quality") + texts("#tags .badge")[1:2] == ["uncertain", "bad"]
        assert not browser.get_log("browser")
        events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
        asked = {
            event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"
        }
        assert {url for url in asked if not url.startswith("data:")} == {address, f"{address}status.json"}

        service.stop(signal.SIGKILL)
        wait_for(browser, "document.getElementById('health').textContent == 'no answer'")
        assert texts("#quality") == ["stale"]


def test_health_and_metrics(service):
    code, text = service.get("/health")
    assert (code, json.loads(text)["status"]) == (200, "ok")
    families = text_string_to_metric_families(service.get("/metrics")[1])
    samples = {(sample.name, *sample.labels.values()): sample.value for one in families for sample in one.samples}
    assert samples["kmhe_readings_total",] == 90
    assert samples["kmhe_estimate", "NH4"] == pytest.approx(service.logged()["NH4"].iloc[-1])
    assert samples["kmhe_tag_good", "DO"] == 1
    assert service.get("/live/state/folder.json")[0] == 404
    assert service.get("/status.json", Host="plant.example")[0] == 403


def test_the_demo_estimates_the_bioreactor_and_stops_on_ctrl_c(tmp_path):
    command = [sys.executable, "-m", "kmhe", "demo", "--folder", tmp_path / "demo"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert any("The page is at http://127.0.0.1:" in line for line in demo.stdout)
            (path,) = links.wait_until(lambda: list(tmp_path.glob("demo/live/estimates/*.csv"))[:1])
            links.wait_until(lambda: path.read_text().count("\n") > 5)
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(30) == 0
    assert (pd.read_csv(path)["X_BA_4"] > 100).all()
