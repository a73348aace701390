"""The manual's pictures, in docs/pictures/: `python -m benchmarks.pictures [report] [air]`."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

import kmhe
from benchmarks.browser import chromium, open_report
from benchmarks.plant_records import Task, record_names
from kmhe.arrays import Array
from kmhe.files import atomic_path
from kmhe.report.charts import Axis, Band, Chart, Panel, Series
from kmhe.report.colours import COLOURS
from kmhe.report.png import draw_png
from kmhe.scoring import Z_95, state_errors
from manual import DOCS
from manual.tutorials import Reader, read_page

FOLDER = DOCS / "pictures"
_WIDTH = 1160
_SHOWN_HOURS = 14 * 24


def report() -> bytes:
    """The first tutorial's, from its top to the end of its first state."""
    with tempfile.TemporaryDirectory() as folder, Reader(Path(folder)) as reader, chromium(_WIDTH) as browser:
        reader.follow(read_page("tutorials/export-to-tag.md", end="4."))
        open_report(browser, Path(folder, "report.html"))
        height = browser.execute_script("return document.querySelector('.state').getBoundingClientRect().bottom + 10")
        clip = {"x": 0, "y": 0, "width": _WIDTH, "height": height, "scale": 1}
        shot = browser.execute_cdp_cmd("Page.captureScreenshot", {"clip": clip, "captureBeyondViewport": True})
        return base64.b64decode(shot["data"])


def air() -> bytes:
    """The air record's first held-out fortnight in which the sensors read, estimated as in the benchmark with labs."""
    record_names()  # says so if the records are absent
    task = Task("air", sparse=True)
    frame = task.frame()
    model = kmhe.fit(frame[: task.cut], **task.roles)
    output = model.estimate(frame.drop(columns=task.roles["states"]), labs=frame, lab_delay=task.delay)[task.cut :]
    x = output["CO_GT"].to_numpy(float)
    half_width = Z_95 * output["CO_GT_std"].to_numpy(float)
    truth = task.table["CO_GT"][task.cut :].to_numpy(float)
    results = frame["CO_GT"][task.cut :].to_numpy(float)
    training_values = frame["CO_GT"][: task.cut]
    coverage = (np.abs(x - truth) <= half_width).sum() / np.isfinite(truth).sum()
    print(
        f"CO, on all {len(x):,} held-out hours: RMSE {state_errors(x, truth):.2f} mg/m³, against "
        f"{state_errors(training_values.mean(), truth):.2f} for the mean; {coverage:.0%} in the band. Fitted on "
        f"{training_values.count()} values; a result every {task.every} h, known {task.delay} h later."
    )
    has_readings = frame[task.roles["sensors"]][task.cut :].notna().any(axis=1).to_numpy()
    first_hour = np.argmax(sliding_window_view(has_readings, _SHOWN_HOURS).all(axis=1))
    hours = first_hour + np.arange(_SHOWN_HOURS)
    return draw_png(_air_chart(hours / 24, x[hours], half_width[hours], truth[hours], results[hours]), dpi=110)


def _air_chart(days: Array, x: Array, half_width: Array, truth: Array, results: Array) -> Chart:
    values = [
        Series(days, results, COLOURS["lab"], "lab result, given to kmhe", dot_size=6),
        Series(days, x, COLOURS["estimate"], "estimate", line_width=1.3),
        Band(days, x - half_width, x + half_width, "95% band"),
        Series(days, truth, COLOURS["faint"], "hourly reference, not given", dot_size=2.5),
    ]
    error = x - truth
    is_outside = np.abs(error) > half_width
    errors = [
        Series(days[is_outside], error[is_outside], COLOURS["miss"], dot_size=2.5),
        Series(days[~is_outside], error[~is_outside], COLOURS["lab"], dot_size=2.5),
        Series(days, np.zeros(len(days)), COLOURS["rival"], line_width=0.8),
        Band(days, -half_width, half_width),
    ]
    time = Axis("days after the last row that was fitted on", limits=(days[0], days[-1]))
    panels = [
        Panel(values, x=time, y=Axis("CO (mg/m³)", limits=(0, None))),
        Panel(errors, x=time, y=Axis("error (mg/m³)")),
    ]
    credit = "Data: De Vito et al. 2008, UCI repository"
    return Chart(panels, height=4.8, shares_x=True, row_heights=(2.4, 1), credit=credit)


if __name__ == "__main__":
    for name, make in {"report": report, "air": air}.items():
        if name in (sys.argv[1:] or [name]):
            picture = Image.open(io.BytesIO(make())).convert("RGB")
            with atomic_path(FOLDER / f"{name}.png") as scratch:
                picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(scratch, optimize=True)
