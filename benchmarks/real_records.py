"""`kmhe.fit` with its defaults on every real record, against a rival made by hand.

Records run side by side. Finished results are kept in data/benchmarks/ until the code changes, and logged to MLflow.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import kmhe
from benchmarks.common import FOLDERS, publish
from benchmarks.plant_records import Task, record_names
from benchmarks.rivals import by_hand
from kmhe.files import write_text
from kmhe.model import parts_of

Figures = dict[str, float | str]
_FAULT = re.compile(r"(spike|stuck|drift):")
_SOURCES = {"rival": [Path(by_hand.__file__)], "kmhe": sorted(Path(kmhe.__file__).parent.rglob("*.py"))}


def rival(task: Task) -> Figures:
    readings = task.table[task.roles["inputs"] + task.roles["sensors"]]
    fits = [by_hand.best_regression(readings, task.table["time"], lab, task.cut, task.delay) for lab in task.labels.T]

    def updated(estimates: Callable[[by_hand.Regression], tuple[np.ndarray, float]]) -> float:
        pairs = zip(map(estimates, fits), task.labels.T, strict=True)
        return task.error(np.column_stack([by_hand.bias_updated(x, lab, gain, task.delay) for (x, gain), lab in pairs]))

    return {
        "rival": updated(lambda fit: (fit.estimates, 0.0)),
        "rival with labs": updated(lambda fit: (fit.estimates, fit.gain)),
        "last value": updated(lambda fit: (0 * fit.estimates, 1.0)),
    }


def ours(task: Task) -> Figures:
    """With the model as it is saved."""
    frame, states, began = task.frame(), task.roles["states"], time.perf_counter()
    model = kmhe.fit(frame[: task.cut], **task.roles)
    figures: Figures = {"fit, s": time.perf_counter() - began, "kept": parts_of(model).details.method}
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.kmhe")
        model = kmhe.load(path)

    def scored(estimates: pd.DataFrame, suffix: str) -> Figures:
        x, std = estimates[states].to_numpy(), estimates[[f"{name}_std" for name in states]].to_numpy()
        return {f"kmhe{suffix}": task.error(x), f"covered{suffix}": task.coverage(x, std)}

    estimates = model.estimate(frame.drop(columns=states))
    status = estimates["status"][task.cut :]
    figures |= scored(estimates, "") | {
        "flagged": (status != "ok").mean(),
        "faults": status.map(_FAULT.search).notna().mean(),
    }
    if task.sparse:
        figures |= scored(model.estimate(frame.drop(columns=states), labs=frame, lab_delay=task.delay), " with labs")
    return figures


def _kept(who: str, task: Task) -> Path:
    sources = [*_SOURCES[who], Path(__file__), Path(__file__).with_name("plant_records.py")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources) + repr(task).encode()).hexdigest()[:16]
    return FOLDERS.work / "benchmarks" / f"{task.name}-{who}-{digest}.json"


def measure(task: Task) -> Figures:
    figures: Figures = {}
    for who, run in {"rival": rival, "kmhe": ours}.items():
        if not (path := _kept(who, task)).exists():
            write_text(path, json.dumps(run(task)))
        figures |= json.loads(path.read_text())
    return figures


def _table(way: str, results: dict[Task, Figures]) -> list[dict[str, object]]:
    rows, suffix = [], " with labs" if way == "labs" else ""
    for task, found in results.items():
        if task.sparse != (way == "dense"):
            ours, theirs = float(found[f"kmhe{suffix}"]), float(found[f"rival{suffix}"])
            row = {"record": task.name, "kmhe": ours, "rival": theirs, "ratio": ours / theirs}
            row["covered"] = f"{found[f'covered{suffix}']:.0%}"
            if suffix:
                rows.append(row | {"last value": found["last value"], "kmhe without": found["kmhe"]})
            else:
                shares = {name: f"{found[name]:.0%}" for name in ("flagged", "faults")}
                rows.append(row | shares | {name: found[name] for name in ("kept", "fit, s")})
    return [
        *rows,
        {"record": "geometric mean", "ratio": float(np.exp(np.mean([np.log(row["ratio"]) for row in rows])))},
    ]


def main() -> None:
    from kmhe.tracking.runs import tracked_run

    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_records", description=__doc__)
    parser.add_argument("records", nargs="*", help="default: all")
    parser.add_argument("--validation", action="store_true", help="use only the first 70%% of each record, for tuning")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    tasks = [
        Task(name, sparse, options.validation) for sparse in (False, True) for name in options.records or record_names()
    ]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"), threadpool_limits, (1,)) as pool:
        results = {}
        for task, figures in zip(tasks, pool.map(measure, tasks), strict=True):
            print(task, figures, flush=True)
            results[task] = figures
    for way in ("dense", "sparse", "labs"):
        rows, name = _table(way, results), f"{'validation' if options.validation else 'real'}_{way}"
        with tracked_run(name, params={"records": len(rows) - 1}, tags={}, experiment="real records") as run:
            run.log_metrics(
                {f"{row['record']}/{key}": n for row in rows for key, n in row.items() if isinstance(n, float)}
            )
            run.log_artifact(publish(name, rows))


if __name__ == "__main__":
    main()
