"""Headless Chromium, for the report's tests, timings and picture."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selenium.webdriver import Chrome, ChromeOptions, ChromeService
from selenium.webdriver.support.wait import WebDriverWait

ABSENT = "Chromium and its driver are not on PATH. On Debian: apt-get install chromium chromium-driver"
_QUIET = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"


def programs() -> tuple[str, str] | None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    return (browser, driver) if browser and driver else None


@contextmanager
def chromium(width: int = 1200, height: int = 1400) -> Iterator[Chrome]:
    """It logs the console and every request, and looks up no host."""
    if not (found := programs()):
        raise SystemExit(ABSENT)
    options = ChromeOptions()
    options.binary_location = found[0]
    for flag in ("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--hide-scrollbars", *_QUIET.split()):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_argument(f"--window-size={width},{height}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # It does not start as root otherwise.
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with Chrome(options, ChromeService(found[1])) as browser:  # With a driver named, Selenium downloads none.
        yield browser


def wait_for(browser: Chrome, condition: str, seconds: float = 120) -> None:
    """`condition` is an expression in JavaScript."""
    WebDriverWait(browser, seconds, 0.05).until(lambda _: browser.execute_script(f"return {condition}"), condition)


def open_report(browser: Chrome, path: Path) -> None:
    """Returns once all plots of the open sections are drawn."""
    browser.get(path.resolve().as_uri())
    wait_for(browser, "!isDrawing")
