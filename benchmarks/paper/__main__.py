"""Make the paper's two tables and its plot of states, and log them to MLflow. A run that was stopped goes on."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import side_by_side
from benchmarks.paper.cells import Cell, plan_cells, write_cell_model
from benchmarks.paper.models import FULL, SHORT, Job, jobs_for, make_models
from benchmarks.paper.recording import record_study
from benchmarks.paper.tables import METHODS, Scored, write_metrics, write_plot, write_tables
from kmhe.errors import exit_status
from kmhe.evaluation.trials import score_model
from kmhe.online.fitted import Fitted
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.record_file import read_record
from kmhe.stopping import run_until_stopped
from kmhe.storage.model_file import read_model, write_model
from kmhe.tracking.links import how_to_open, runs_link
from kmhe.tracking.naming import project_name
from kmhe.tracking.store import connect


def run_study(name: str, params_file: Path) -> None:
    params = load_params(params_file)
    folders = Folders(work=Path("data", name), reports=Path("reports", name))
    connect()  # A store that cannot be reached should show now, and not after hours.
    make_data(params, folders)
    records = {record: read_record(folders.record(record)).episodes for record in params.data.runs}

    jobs = jobs_for(METHODS, params, records, folders.work)
    trainings = list(zip(jobs, make_models(jobs), strict=True))
    models = [(job, trained.model) for job, trained in trainings]
    if params_file == FULL:
        _share_models(models, folders)

    results = _score(plan_cells(params, models))
    tables = write_tables(results, folders.reports)
    plot = write_plot(results, params.build.paper.horizon, folders.reports)
    write_metrics(results, params.build.paper.horizon, folders.reports)
    print(tables.read_text(encoding="utf-8"))
    print(f"Tables  {tables}\nPlot    {plot}")

    experiment = f"{project_name()} {name}"
    record_study(experiment, trainings, results, [tables, plot])
    port = params.schedules.mlflow_port
    print(f"Runs    {how_to_open(runs_link(experiment, port), port)}")


def _share_models(models: Sequence[tuple[Job, Fitted]], folders: Folders) -> None:
    """For the campaigns and `make benchmark`. A `wolff` that is there already is that of `dvc repro`, and stays."""
    first_seed = {job.method: model for job, model in reversed(models)}
    write_model(first_seed["paper"], folders.model("paper"))
    if not folders.model("wolff").exists():
        write_model(first_seed["wolff"], folders.model("wolff"))


def _score(cells: Sequence[Cell]) -> list[Scored]:
    """Rebuilt side by side, and then scored one by one, so that nothing else runs while they are timed."""
    pending = [cell for cell in cells if not cell.path.exists()]
    print(f"{len(pending)} of {len(cells)} cells to build.", flush=True)
    side_by_side(write_cell_model, pending)
    score_model(read_model(cells[0].path), cells[0].trials)  # A process's first steps are slower.
    # Each model's own scale is that of the offline record, and so the same for all.
    return [Scored(cell, score_model(read_model(cell.path), cell.trials)) for cell in cells]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--short", action="store_true", help="train for minutes in place of hours")
    name, params_file = ("paper-short", SHORT) if parser.parse_args().short else ("paper", FULL)
    return run_until_stopped(lambda: exit_status(lambda: run_study(name, params_file), "The study"))


if __name__ == "__main__":
    sys.exit(main())
