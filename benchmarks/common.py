"""What the benchmarks share: the pipeline's outputs, the trials, and how results are kept."""

import multiprocessing
import os
import platform
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.evaluation.trials import make_trials, run_trial
from kmhe.files import write_text
from kmhe.mbr.columns import SAMPLES_PER_DAY
from kmhe.mbr.instruments import EXACT, Instruments
from kmhe.mbr.simulation import simulate
from kmhe.online.fitted import Fitted
from kmhe.pipeline.error_scale import error_scale
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.record_file import read_record
from kmhe.records.record import Episode
from kmhe.scoring import Z_95
from kmhe.storage.model_file import read_model

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

FOLDERS = Folders()
SHARED = Path(os.environ.get("KMHE_SHARED_DATA", "../shared/data"))
FORTNIGHT = 14 * SAMPLES_PER_DAY
_WEATHER_FILES = {"rain": "Inf_rain_2006.txt", "storm": "Inf_strm_2006.txt"}


def episodes(name: str, folders: Folders = FOLDERS) -> Sequence[Episode]:
    return read_record(folders.record(name)).episodes


@cache
def records_of(influent: str, instruments: Instruments = EXACT) -> tuple[Episode, Episode]:
    """An offline and a validation record. They are as long as the pipeline's, but a simpler influent needs 448 days."""
    data = load_params().data
    steps = data.offline.steps if influent == data.influent else 448 * SAMPLES_PER_DAY
    offline = simulate(influent, steps, data.offline.seed, instruments=instruments)
    validation = simulate(influent, data.validation.steps, data.validation.seed, instruments=instruments)
    return offline.recorded, validation.recorded


@cache
def scale() -> Array:
    """The standard deviations behind every ARMSE of the simulated plant."""
    return error_scale(FOLDERS, read_model(FOLDERS.model("koopman")))


def covered(x: Array, std: Array, truth: Array) -> np.ndarray:
    """Whether each true value lies in its 95% interval."""
    return np.abs(x - truth) <= Z_95 * std


def coverage(model: Fitted, trials: Sequence[Episode]) -> float:
    runs = [(run_trial(model, trial), trial.states) for trial in trials]
    return float(np.mean([covered(run.x, run.std, truth) for run, truth in runs]))


@cache
def weather_trials(instruments: Instruments = EXACT, steps: int | None = None) -> dict[str, list[Episode]]:
    """The test trials in dry weather, and under IWA's rain and storm files where they are present.

    By default they are as long as the pipeline's.
    """
    data, influents = load_params().data, {"dry": "dry"}
    for name, file in _WEATHER_FILES.items():
        if (path := SHARED / "influent" / file).exists():
            influents[name] = str(path)
        else:
            print(f"Skipping {name}: {path} is absent. Set KMHE_SHARED_DATA to the folder that holds influent/{file}.")
    plan = data.evaluation
    return {
        name: make_trials(source, plan.trials, steps or plan.steps, plan.seed, data.noise, instruments=instruments)
        for name, source in influents.items()
    }


def side_by_side(measure: Callable[[Job], Outcome], jobs: Iterable[Job], processes: int | None = None) -> list[Outcome]:
    """By default in a process for each core. Each has one thread."""
    os.environ["OMP_NUM_THREADS"] = "1"  # This also reaches the libraries that a worker loads later.
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _exit_with_parent)
    try:
        return list(pool.map(measure, jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _exit_with_parent() -> None:
    """A worker would otherwise go on for hours after its command was stopped."""

    def wait_and_exit() -> None:
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=wait_and_exit, daemon=True).start()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def markdown_table(rows: Sequence[dict[str, object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return str(value)

    table = pd.DataFrame(rows)
    lines = [
        list(table.columns),
        ["---"] * table.shape[1],
        *([cell(value) for value in row] for row in table.to_numpy()),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def publish(name: str, rows: Sequence[dict[str, object]]) -> Path:
    """Print a Markdown table, and keep it in reports/benchmarks/."""
    text = markdown_table(rows)
    print(text, flush=True)
    write_text(path := FOLDERS.reports / "benchmarks" / f"{name}.md", text)
    return path
