"""The page as headless Chromium shows it."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank
from selenium.webdriver import ActionChains

from benchmarks.browser import ABSENT, chromium, open_report, programs, wait_for
from kmhe.report import plot_data
from kmhe.report.settings import SETTINGS

HOSTILE = {
    "NH4": "</script><script>window.hit=1</script>",
    "NO3": r"$\frac{a}{b}$ %{x} <b>bold</b> {{7*7}}",
    "DO": "<img src=x onerror=window.hit=1>",
    "pH": "\"><a href='x'>p;H</a> &amp; <!--",
}


@pytest.fixture(scope="module")
def started():
    if not programs():
        (pytest.fail if os.environ.get("KMHE_NEEDS_BROWSER") else pytest.skip)(ABSENT)
    with chromium(height=2400) as browser:
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Tokyo"})
        yield browser


@pytest.fixture
def browser(started):
    """Afterwards, the page must have logged no error and asked for nothing."""
    started.get("about:blank")
    started.get_log("performance")
    yield started
    assert started.get_log("browser") == []
    events = (json.loads(entry["message"])["message"] for entry in started.get_log("performance"))
    asked = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith("data:")} == {started.current_url.partition("#")[0]}


def texts(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def trace(browser, name, plot=0):
    script = "return document.querySelectorAll('.history')[arguments[1]].data.find(t => t.name == arguments[0])"
    found = browser.execute_script(script, name, plot)
    return pd.Series(found["y"], pd.to_datetime(found["x"], format="ISO8601"), dtype=float)


def test_plots_are_drawn_and_hostile_names_stay_text(run, browser):
    frame = tank.record(300)
    file = "<i onclick=x>&plant.csv"
    frame.loc[100:104, "DO"] = np.nan
    frame["air"] = 1.0
    frame.rename(columns=HOSTILE).to_csv(file, index=False)
    run(
        "fit --inputs 2 --sensors 3,4 --states 5,6 --method linear --horizon 2 --report r.html",
        file,
        "--out",
        "<u>.kmhe",
    )
    open_report(browser, Path("r.html"))
    assert len(texts(browser, ".plot .cartesianlayer")) == 5 and len(texts(browser, ".history .point")) == 4 * 300
    assert trace(browser, "Lab value").to_numpy() == pytest.approx(frame["NH4"], abs=1e-3)
    assert (trace(browser, "Lab value").index == frame["time"]).all()
    assert texts(browser, ".history .annotation-text")[:2] == ["held out 1", "held out 2"]

    assert texts(browser, "h1") == ["<u>.kmhe"] and texts(browser, "#sources tbody th") == [file]
    assert texts(browser, "h3") == [HOSTILE["NH4"], HOSTILE["NO3"]]
    assert {HOSTILE["DO"], HOSTILE["pH"]} <= set(texts(browser, ".worth .name"))
    assert (
        f"missing {HOSTILE['DO']}" in texts(browser, ".lanes li") and "'air' is constant" in texts(browser, ".notes")[0]
    )
    assert len(texts(browser, "script")) == 3 and not texts(browser, "img, u, [onclick], a[href=x], .name *")
    assert browser.execute_script("return window.hit") is None


def test_zooming_shows_more_rows_and_the_overview_keeps_spikes_gaps_and_flags(run, browser, monkeypatch):
    monkeypatch.setattr(plot_data, "SETTINGS", replace(SETTINGS, max_points=24_000))
    frame = tank.record(30_000).drop(range(20_000, 20_010))
    frame.loc[7777, "NH4"] = 99
    frame.loc[12_345, "DO"] = np.nan
    frame.to_parquet("long.parquet")
    run("evaluate tank.kmhe long.parquet --report r.html")
    open_report(browser, Path("r.html"))
    overview = trace(browser, "Estimate")
    labs = trace(browser, "Lab value")
    assert len(overview) < 3000 and (labs.idxmax(), labs.max()) == (frame["time"][7777], pytest.approx(99))
    gap = np.flatnonzero(overview.isna())[0]
    assert list(overview.index[[gap - 1, gap + 1]]) == list(frame["time"][[19_999, 20_010]])
    assert abs(trace(browser, "flags").index - frame["time"][12_345]).min() < pd.Timedelta("1D")

    area = browser.find_element("css selector", ".history .nsewdrag")
    ActionChains(browser, 0).move_to_element(area).click_and_hold().move_by_offset(20, 0).move_by_offset(
        20, 0
    ).release().perform()
    ranges = "[...document.querySelectorAll('.history, .lanes .plot')].map(plot => String(plot.layout.xaxis.range))"
    wait_for(browser, f"!document.querySelector('.zoom-out').hidden && new Set({ranges}).size == 1")
    zoomed = trace(browser, "Estimate").dropna()
    first, last = zoomed.index[[0, -1]]
    assert abs(first - frame["time"][15_000]) < pd.Timedelta("2D") and last - first < pd.Timedelta("20D")
    assert len(zoomed) > 3 * ((overview.index >= first) & (overview.index <= last)).sum()
    expected = tank.model().estimate(frame).set_index("time")["NH4"]
    assert zoomed.to_numpy() == pytest.approx(expected[zoomed.index], abs=1e-3)

    browser.find_element("css selector", ".zoom-out").click()
    wait_for(browser, "document.querySelector('.zoom-out').hidden && !isDrawing")
    pd.testing.assert_series_equal(trace(browser, "Estimate"), overview)


def test_on_a_phone_nothing_overflows_and_the_band_keeps_to_the_bounds(run, browser):
    frame = tank.record(300)
    frame["NH4"] = np.maximum(frame["NH4"] - 10, 0)
    frame.loc[100:104, ["DO", "pH"]] = np.nan
    frame.rename(columns=lambda name: name + "_of_the_second_line" * 3).to_csv("plant.csv", index=False)
    roles = "--inputs 2 --sensors 3,4 --states 5,6 --bounds NH4*=0:"
    run(f"fit plant.csv {roles} --method linear --horizon 1 --out m.kmhe --report r.html")
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        open_report(browser, Path("r.html"))
        boxes = "[...document.querySelectorAll('html, .card')]"
        too_wide = f"{boxes}.filter(e => e.scrollWidth > Math.min(e.clientWidth, 360))"
        assert browser.execute_script(f"return {too_wide}.map(e => e.textContent.slice(0, 80))") == []
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert trace(browser, "band").min() == 0 and trace(browser, "band").max() > trace(browser, "Estimate").max()


def test_of_many_states_only_those_that_are_opened_are_drawn(run, browser):
    frame = tank.record(200).assign(time=np.arange(200) / 96)
    frame.assign(**{f"N{k}": frame["NH4"] + k * frame["NO3"] for k in range(1, 5)}).to_csv("plant.csv", index=False)
    run("fit plant.csv --sensors DO,pH --states N* --method linear --horizon 1 --out m.kmhe --report r.html")
    open_report(browser, Path("r.html"))
    assert len(texts(browser, ".history")) == 6 and len(texts(browser, ".history .cartesianlayer")) == 1
    browser.find_element("link text", "N4").click()
    wait_for(browser, "document.querySelectorAll('#state-5 .history .point').length == 400")
