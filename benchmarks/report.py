"""What a report costs on large records: the time to make it, its size, and the time to open and to zoom it."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import kmhe
from benchmarks.browser import chromium, open_report
from benchmarks.common import publish
from kmhe.evaluation.comparison import compare
from kmhe.evaluation.table_scores import score_comparison
from kmhe.model import parts_of
from kmhe.report.of_table import table_findings
from kmhe.report.page import write_report

# Rows, states, sensors, and the rows from one lab value to the next.
SIZES = ((10_000, 3, 6, 24), (1_000_000, 3, 6, 1), (100_000, 60, 40, 24))
_FITTED_ROWS = 3000


def simulate_plant(rows: int, states: int, sensors: int) -> pd.DataFrame:
    """A linear plant, sampled every minute, with a few readings missing and a gap."""
    rng = np.random.default_rng(0)
    x = lfilter([0.14], [1, -0.99], rng.normal(size=(rows, states)), axis=0)
    y = x @ rng.normal(size=(states, sensors)) + 0.1 * rng.normal(size=(rows, sensors))
    y[rng.random(y.shape) < 2e-5] = np.nan
    names = [f"x{number}" for number in range(states)] + [f"y{number}" for number in range(sensors)]
    table = pd.DataFrame(np.hstack([x, y]), columns=names)
    table.insert(0, "time", pd.date_range("2024-01-01", periods=rows, freq="min"))
    return table.drop(range(rows // 2, rows // 2 + rows // 100))


def time_writing(rows: int, states: int, sensors: int, every: int, path: Path) -> dict[str, object]:
    table = simulate_plant(rows + _FITTED_ROWS, states, sensors)
    history = table[:_FITTED_ROWS]
    later = table[_FITTED_ROWS:].copy()
    later.loc[later.index % every > 0, later.filter(like="x").columns] = np.nan
    model = parts_of(kmhe.fit(history, sensors=["y*"], states=["x*"], method="linear", horizon=2))
    start = time.process_time()
    comparison = compare(model, later)
    scores = score_comparison(comparison)
    evaluated = time.process_time()
    write_report(table_findings(comparison, scores), "benchmark", path)
    costs = {"evaluate, s": evaluated - start, "report, s": time.process_time() - evaluated}
    size = {"rows": f"{rows:,}", "states": states, "sensors": sensors, "lab value every": every}
    return size | costs | {"MB": path.stat().st_size / 1e6}


def time_opening(path: Path) -> dict[str, float]:
    """The processor time of the page's own thread, until all plots of the open sections are drawn."""
    with chromium() as browser:

        def seconds() -> float:
            metrics = browser.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "ThreadTime")

        browser.execute_cdp_cmd("Performance.enable", {})
        open_report(browser, path)
        opened = seconds()
        browser.execute_async_script("zoomTo([fullView[0], (fullView[0] + fullView[1]) / 2]).then(arguments[0])")
        return {"open, s": opened, "zoom, s": seconds() - opened}


if __name__ == "__main__":
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        publish("report", [time_writing(*size, page) | time_opening(page) for size in SIZES])
