"""The hand-made rivals' scores on one real record."""

import numpy as np

from benchmarks.plant_records import Task
from benchmarks.rivals.by_hand import Regression, bias_updated, conformal_margin, tune_families

CHOSEN = "chosen"
Scores = dict[str, dict[str, float]]  # by rival


def score_rivals(task: Task) -> dict[str, Scores]:
    """Under "without" and "with" lab results: each family, and `CHOSEN`, the one that the folds pick for each state."""
    readings = task.table[task.roles["inputs"] + task.roles["sensors"]]
    by_state = [tune_families(readings, task.table["time"], lab, task.cut, task.delay) for lab in task.labels.T]
    rivals = {family: [tuned[family] for tuned in by_state] for family in by_state[0]}
    rivals[CHOSEN] = [min(tuned.values(), key=lambda regression: regression.error) for tuned in by_state]

    without_labs = {name: [each._replace(gain=0.0) for each in rival] for name, rival in rivals.items()}
    with_labs = rivals | {"last value": [each._replace(gain=1.0) for each in rivals["mean"]]}
    return {
        way: {name: _score(task, rival) for name, rival in each.items()}
        for way, each in {"without": without_labs, "with": with_labs}.items()
    }


def _score(task: Task, regressions: list[Regression]) -> dict[str, float]:
    estimates = []
    margins = []
    for regression, lab in zip(regressions, task.labels.T, strict=True):
        estimates.append(bias_updated(regression.estimates, lab, regression.gain, task.delay))
        margins.append(conformal_margin(bias_updated(regression.held_out, lab, regression.gain, task.delay), lab))
    x = np.column_stack(estimates)
    return task.scores(x, x - margins, x + margins)
