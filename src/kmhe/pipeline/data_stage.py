"""Stage `data`: simulate the records, or split the user's tables into them."""

import shutil
from dataclasses import replace
from pathlib import Path

from kmhe.errors import KmheError
from kmhe.evaluation.trials import make_trials
from kmhe.fitting.splitting import split
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.mbr.simulation import simulate
from kmhe.pipeline.outputs import Folders, write_record
from kmhe.pipeline.params import Data, Params, Tables
from kmhe.records.assembly import make_record
from kmhe.records.record import Record
from kmhe.tables.reading import read_table


def make_data(params: Params, folders: Folders) -> None:
    data = params.data
    records, trials = _simulated(data) if data.source == "simulated" else _from_tables(data.tables)
    shutil.rmtree(folders.trials, ignore_errors=True)
    for name, record in records.items():
        write_record(folders.record(name), record)
    for name, record in trials.items():
        write_record(folders.trials / f"{name}.parquet", record)


def _simulated(data: Data) -> tuple[dict[str, Record], dict[str, Record]]:
    records, trials, plan = {}, {}, data.evaluation
    for name, size in data.runs.items():
        run = simulate(data.influent, size.steps, size.seed, data.noise, disturbance=data.disturbance)
        records[name] = Record(COLUMNS, (run.recorded,), PERIOD)
    for influent in plan.influents:
        episodes = make_trials(influent, plan.trials, plan.steps, plan.seed, data.noise, data.disturbance)
        trials[Path(influent).stem] = Record(COLUMNS, tuple(episodes), PERIOD)
    return records, trials


def _from_tables(tables: Tables) -> tuple[dict[str, Record], dict[str, Record]]:
    paths = sorted(tables.path.glob("[!.~]*")) if tables.path.is_dir() else [tables.path]
    if not (paths and tables.sensors and tables.states):
        raise KmheError(
            f"params.yaml: with data.source set to tables, put your files in {tables.path} (data.tables.path) "
            "and list data.tables.sensors and data.tables.states."
        )
    frames = [read_table(path, missing=tables.missing) for path in paths]
    record = make_record(frames, inputs=tables.inputs, sensors=tables.sensors, states=tables.states, time=tables.time)
    for note in record.notes:
        print(f"Note: {note}")
    earlier, test = split(record.episodes, tables.test_share)
    offline, validation = split(earlier, tables.validation_share / (1 - tables.test_share))
    parts = {"validation": validation, "test": test} | dict.fromkeys(
        ("offline", "hankel_training", "hankel_estimation"), offline
    )
    records = {name: replace(record, episodes=tuple(episodes)) for name, episodes in parts.items()}
    return records, {"test": records["test"]}
