"""What the benchmarks share: the pipeline's outputs, the trials, and how results are kept."""

import os
import platform
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from kmhe.evaluation.trials import make_trials
from kmhe.files import write_text
from kmhe.pipeline.outputs import Folders, read_record
from kmhe.pipeline.params import load_params
from kmhe.records.record import Episode

FOLDERS = Folders()
SHARED = Path(os.environ.get("KMHE_SHARED_DATA", "../shared/data"))
_WEATHER_FILES = {"rain": "Inf_rain_2006.txt", "storm": "Inf_strm_2006.txt"}


def episodes(name: str, folders: Folders = FOLDERS) -> Sequence[Episode]:
    return read_record(folders.record(name)).episodes


def weather_trials() -> dict[str, list[Episode]]:
    """The test trials in dry weather, and under IWA's rain and storm files where they are present."""
    data, influents = load_params().data, {"dry": "dry"}
    for name, file in _WEATHER_FILES.items():
        if (path := SHARED / "influent" / file).exists():
            influents[name] = str(path)
        else:
            print(f"Skipping {name}: {path} is absent. Set KMHE_SHARED_DATA to the folder that holds influent/{file}.")
    plan = data.evaluation
    return {
        name: make_trials(source, plan.trials, plan.steps, plan.seed, data.noise) for name, source in influents.items()
    }


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def publish(name: str, rows: Sequence[dict[str, object]]) -> Path:
    """Print a Markdown table, and keep it in reports/benchmarks/."""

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
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(text, flush=True)
    write_text(path := FOLDERS.reports / "benchmarks" / f"{name}.md", text)
    return path
