"""A drift put on each sensor of the real records in turn, with `memory` models on about 200 lab values."""

from dataclasses import replace

import numpy as np

import kmhe
from benchmarks.common import publish
from benchmarks.plant_records import Task, record_names
from kmhe.model import parts_of
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted

SIZE, RAMP_ROWS = 2.0, 96  # standard deviations; a short record gets a shorter ramp


def replayed(model: Fitted, task: Task, sensors: np.ndarray) -> tuple[float, list[set[str]]]:
    """The error, and the flags of each scored row."""
    engine, batches, gaps = Engine(model), [], np.flatnonzero(np.diff(task.table["time"]) > 1) + 1
    inputs = task.table[task.roles["inputs"]].to_numpy(float)
    for episode in zip(np.split(inputs, gaps), np.split(sensors, gaps), strict=True):
        batches.append(engine.run(*episode))
        engine.restart()
    flags = [set(text.split(";")) for batch in batches for text in batch.status]
    return task.error(np.vstack([batch.x for batch in batches])), flags[task.cut :]


def measure(task: Task) -> dict[str, object]:
    model = parts_of(kmhe.fit(task.frame()[: task.cut], **task.roles, method="memory"))
    unchecked = replace(model, calibration=model.calibration._replace(parity=None))
    names, sensors = task.roles["sensors"], task.table[task.roles["sensors"]].to_numpy(float)
    rows = np.arange(len(sensors)) - task.cut
    ramp, clean = SIZE * np.clip(rows / min(RAMP_ROWS, rows[-1] / 3), 0, 1), replayed(unchecked, task, sensors)[0]
    found = []
    for i, name in enumerate(names):
        drifted = sensors.copy()
        drifted[:, i] += (-1) ** i * ramp * np.nanstd(sensors[: task.cut, i])
        error, flags = replayed(model, task, drifted)
        named, distrusted = (np.mean([f"{word}:{name}" in row for row in flags]) for word in ("drift", "distrusted"))
        found.append((named > 0.5, distrusted > 0.5, replayed(unchecked, task, drifted)[0] / clean, error / clean))
    named, distrusted, without, with_check = np.array(found).T
    return {
        "record": task.name,
        "sensors": len(names),
        "named in most rows": int(named.sum()),
        "distrusted": int(distrusted.sum()),
        "error over the clean one, unchecked": without.mean(),
        "checked": with_check.mean(),
    }


def main() -> None:
    publish("real_faults", [measure(Task(name, sparse=True)) for name in record_names()])


if __name__ == "__main__":
    main()
