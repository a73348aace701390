"""`kmhe.fit` with its defaults on every real record, against rivals made by hand.

Records run side by side. Finished results are kept in data/benchmarks/ until the code changes, and logged to MLflow.
"""

import argparse
import hashlib
import json
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kmhe
from benchmarks.common import FOLDERS, publish, side_by_side
from benchmarks.plant_records import Task, record_names
from benchmarks.rivals.on_records import CHOSEN, score_rivals
from kmhe.files import write_text
from kmhe.model import parts_of

Figures = dict[str, Any]
WAYS = ("dense", "sparse", "labs")
_FAULT = re.compile(r"(spike|stuck|drift):")
_BEYOND_SCIKIT_LEARN = ("LightGBM", "NARX")
_HERE = Path(__file__).parent
_SOURCES = {
    "rivals": [_HERE / "rivals" / f"{name}.py" for name in ("by_hand", "narx", "on_records")],
    "kmhe": [Path(__file__), *sorted(Path(kmhe.__file__).parent.rglob("*.py"))],
}


def score_kmhe(task: Task) -> Figures:
    """With the model as it is saved."""
    frame = task.frame()
    states = task.roles["states"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.kmhe"
        kmhe.fit(frame[: task.cut], **task.roles).save(path)
        model = kmhe.load(path)

    def scores(estimates: pd.DataFrame) -> dict[str, float]:
        x = estimates[states].to_numpy()
        return task.scores(x, *model.interval(x, estimates[[f"{name}_std" for name in states]].to_numpy()))

    readings = frame.drop(columns=states)
    estimates = model.estimate(readings)
    status = estimates["status"][task.cut :]
    return {
        "without": scores(estimates),
        "with": scores(model.estimate(readings, labs=frame, lab_delay=task.delay)) if task.sparse else None,
        "flagged": (status != "ok").mean(),
        "faults": status.map(_FAULT.search).notna().mean(),
        "kept": parts_of(model).details.method,
    }


def measure(job: tuple[Task, str]) -> Figures:
    """The scores of "rivals" or of "kmhe" on a task."""
    task, who = job
    sources = [*_SOURCES[who], _HERE / "plant_records.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources) + repr(task).encode()).hexdigest()[:16]
    path = FOLDERS.work / "benchmarks" / f"{task.name}-{who}-{digest}.json"
    if not path.exists():
        write_text(path, json.dumps(score_rivals(task) if who == "rivals" else score_kmhe(task)))
        print(f"Scored {who} on {task}.", flush=True)
    return json.loads(path.read_text())


def _compare(way: str, ours: Figures, rivals: Figures) -> Figures:
    labs = "with" if way == "labs" else "without"
    own = ours[labs]
    chosen = rivals[labs][CHOSEN]
    errors = {name: scores["error"] for name, scores in rivals[labs].items() if name != CHOSEN}
    best = min(errors, key=errors.__getitem__)
    best_of_scikit_learn = min(error for name, error in errors.items() if name not in _BEYOND_SCIKIT_LEARN)
    row = {
        "kmhe": own["error"],
        "best rival": f"{errors[best]:.3g}, {best}",
        "over best": own["error"] / errors[best],
        "over best of scikit-learn": own["error"] / best_of_scikit_learn,
        "over chosen": own["error"] / chosen["error"],
        "interval score over chosen's": own["interval score"] / chosen["interval score"],
        "covered": own["covered"],
        "chosen covers": chosen["covered"],
    }
    return row if way == "labs" else row | {name: ours[name] for name in ("flagged", "faults", "kept")}


def _table(by_record: dict[str, Figures]) -> pd.DataFrame:
    """With rows that sum up the ratios and the coverage."""
    table = pd.DataFrame.from_dict(by_record, orient="index")
    ratios = table.filter(like="over ")
    summary = pd.DataFrame(
        {"median": ratios.median(), "worst": ratios.max(), "geometric mean": np.exp(np.log(ratios).mean())}
    ).T
    for name in ("covered", "chosen covers"):
        summary.loc["from 88 to 99%", name] = f"{table[name].between(0.88, 0.99).sum()} of {len(table)}"
    for name in table.columns.intersection(["covered", "chosen covers", "flagged", "faults"]):
        table[name] = table[name].map("{:.0%}".format)
    return pd.concat([table, summary])


def main() -> None:
    from kmhe.tracking.runs import tracked_run

    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_records", description=__doc__)
    parser.add_argument("records", nargs="*", help="default: all")
    parser.add_argument("--validation", action="store_true", help="use only the first 70%% of each record, for tuning")
    options = parser.parse_args()
    names = options.records or record_names()
    tasks = [Task(name, sparse, options.validation) for sparse in (False, True) for name in names]
    jobs = [(task, who) for who in _SOURCES for task in tasks]
    results = dict(zip(jobs, side_by_side(measure, jobs), strict=True))
    for way in WAYS:
        of_way = [task for task in tasks if task.sparse == (way != "dense")]
        table = _table({task.name: _compare(way, results[task, "kmhe"], results[task, "rivals"]) for task in of_way})
        name = f"{'validation' if options.validation else 'real'}_{way}"
        numbers = table.select_dtypes(float).stack().dropna()
        with tracked_run(name, params={"records": len(names)}, tags={}, experiment="real records") as run:
            run.log_metrics({re.sub(r"[^\w /-]", "", "/".join(key)): number for key, number in numbers.items()})
            run.log_artifact(publish(name, table.reset_index(names="record").to_dict("records")))


if __name__ == "__main__":
    main()
