"""The manual's pictures, in docs/pictures/: `python -m benchmarks.pictures [report] [air]`."""

import base64
import io
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

import kmhe
from benchmarks.browser import chromium, open_report
from benchmarks.plant_records import Task, record_names
from benchmarks.worked_example import run_worked_example
from kmhe.files import atomic_path
from kmhe.scoring import Z_95, state_errors

FOLDER = Path(__file__).parents[1] / "docs/pictures"
_WIDTH = 1160
_SHOWN_HOURS = 14 * 24
_BLUE, _INK, _GREY, _RED = "#1668b8", "#1c2733", "#8b97a3", "#d1452e"  # as in the report


def report() -> bytes:
    """The worked example's, from its top to the end of its first state."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder), chromium(_WIDTH) as browser:
        run_worked_example()
        open_report(browser, Path("report.html"))
        height = browser.execute_script("return document.querySelector('.state').getBoundingClientRect().bottom + 10")
        clip = {"x": 0, "y": 0, "width": _WIDTH, "height": height, "scale": 1}
        shot = browser.execute_cdp_cmd("Page.captureScreenshot", {"clip": clip, "captureBeyondViewport": True})
        return base64.b64decode(shot["data"])


def air() -> bytes:
    """The air record's first held-out fortnight in which the sensors read, estimated as in the benchmark with labs."""
    record_names()  # says so if the records are absent
    task = Task("air", sparse=True)
    frame, states = task.frame(), task.roles["states"]
    model = kmhe.fit(frame[: task.cut], **task.roles)
    found = model.estimate(frame.drop(columns=states), labs=frame, lab_delay=task.delay)
    x, half, truth, given = (
        np.asarray(column, float)[task.cut :]
        for column in (found["CO_GT"], Z_95 * found["CO_GT_std"], task.table["CO_GT"], frame["CO_GT"])
    )
    mean, covered = frame["CO_GT"][: task.cut].mean(), (np.abs(x - truth) <= half).sum() / np.isfinite(truth).sum()
    print(
        f"CO, on all {len(x):,} held-out hours: RMSE {state_errors(x, truth):.2f} mg/m³, against "
        f"{state_errors(mean, truth):.2f} for the mean; {covered:.0%} in the band. Fitted on "
        f"{frame['CO_GT'][: task.cut].count()} values; a result every {task.every} h, known {task.delay} h later."
    )
    has_readings = frame[task.roles["sensors"]][task.cut :].notna().any(axis=1).to_numpy()
    shown = np.argmax(sliding_window_view(has_readings, _SHOWN_HOURS).all(axis=1)) + np.arange(_SHOWN_HOURS)
    x, half, truth, given = (column[shown] for column in (x, half, truth, given))
    days, outside = shown / 24, np.abs(x - truth) > half

    figure = Figure(figsize=(11, 4.8), layout="constrained")
    values, errors = figure.subplots(2, sharex=True, height_ratios=(2.4, 1))
    values.plot(days, x, color=_BLUE, lw=1.3, label="estimate", zorder=3)
    values.fill_between(days, x - half, x + half, color=_BLUE, alpha=0.17, lw=0, label="95% band")
    values.plot(days, given, "o", color=_INK, mec="white", ms=7, label="lab result, given to kmhe", zorder=4)
    values.plot(days, truth, ".", color=_GREY, ms=4, label="hourly reference, not given")
    errors.fill_between(days, -half, half, color=_BLUE, alpha=0.17, lw=0)
    errors.axhline(0, color=_GREY, lw=0.8)
    errors.scatter(days, x - truth, s=6, c=np.where(outside, _RED, _INK), lw=0)
    values.set(ylabel="CO (mg/m³)", ylim=(0, None))
    errors.set(ylabel="error (mg/m³)", xlabel="days after the last row that was fitted on", xlim=days[[0, -1]])
    for axes in (values, errors):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.text(0.995, 0.012, "Data: De Vito et al. 2008, UCI repository", ha="right", color=_GREY, fontsize=8)
    figure.savefig(picture := io.BytesIO(), dpi=110)
    return picture.getvalue()


if __name__ == "__main__":
    for make in (report, air):
        if make.__name__ in (sys.argv[1:] or [make.__name__]):
            with atomic_path(FOLDER / f"{make.__name__}.png") as scratch:
                few_colours = Image.open(io.BytesIO(make())).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                few_colours.save(scratch, optimize=True)
