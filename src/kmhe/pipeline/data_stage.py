"""Stage `data`: simulate the records, or split the user's tables into them."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kmhe.errors import KmheError
from kmhe.evaluation.trials import make_trials
from kmhe.fitting.cleaning.screening import examine
from kmhe.fitting.folds import split
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.mbr.simulation import simulate
from kmhe.pipeline.error_scale import write_error_scale
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Data, Params, Tables
from kmhe.pipeline.record_file import read_test, write_record
from kmhe.records.assembly import make_record
from kmhe.records.record import Record
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import Schema
from kmhe.tracking.experiments import is_experiment_copy, project_folder


class _Records(NamedTuple):
    records: dict[str, Record]
    trials: dict[str, Record]
    continuing: tuple[str, ...] = ()  # the records that begin inside an episode


def make_data(params: Params, folders: Folders) -> None:
    data = params.data
    records, trials, continuing = _simulate(data) if data.source == "simulated" else _split_tables(data.tables)
    shutil.rmtree(folders.trials, ignore_errors=True)
    for name, record in records.items():
        write_record(folders.record(name), record, continues=name in continuing)
    # A user's tables are tried on their test rows, with the rows before to warm the estimator up, as in service.
    for name, record in (trials or {"test": read_test(folders)}).items():
        write_record(folders.trials / f"{name}.parquet", record)
    scale = data.evaluation.scale
    if data.source == "simulated" and scale:
        run = simulate(scale.influent, scale.steps, scale.seed, data.noise)
        write_error_scale(folders, Record(COLUMNS, (run.recorded,), PERIOD))


def _simulate(data: Data) -> _Records:
    records = {}
    for name, size in data.runs.items():
        run = simulate(data.influent, size.steps, size.seed, data.noise, disturbance=data.disturbance)
        records[name] = Record(COLUMNS, (run.recorded,), PERIOD, reading=ReadingOptions(schema=Schema()))
    trials = {}
    plan = data.evaluation
    for influent in plan.influents:
        episodes = make_trials(influent, plan.trials, plan.steps, plan.seed, data.noise, data.disturbance)
        trials[Path(influent).stem] = Record(COLUMNS, tuple(episodes), PERIOD)
    return _Records(records, trials)


def _has_files(path: Path) -> bool:
    return not path.is_dir() or any(path.glob("[!.~]*"))


def _split_tables(tables: Tables) -> _Records:
    original = project_folder() / tables.path
    if is_experiment_copy() and not _has_files(tables.path) and original.is_dir():
        shutil.copytree(original, tables.path, dirs_exist_ok=True)  # DVC copies only what git tracks
    if not (_has_files(tables.path) and (tables.sensors or tables.inputs) and tables.states):
        raise KmheError(
            f"params.yaml: with data.source set to tables, put your files in {tables.path} (data.tables.path) "
            "and list data.tables.sensors and data.tables.states."
        )
    record = make_record(
        [tables.path],
        inputs=tables.inputs,
        sensors=tables.sensors,
        states=tables.states,
        time=tables.time,
        period=tables.period,
        exclude=tables.exclude,
        options=tables.reading,
    )
    earlier, test = split(record.episodes, tables.test_share)
    # The test rows have no say in what is learned. They only lose the error codes that the earlier rows have shown.
    screened = examine(replace(record, episodes=tuple(earlier)))
    test = [screened.without_codes(episode) for episode in test]
    for note in screened.record.notes:
        print(f"Note: {note}")
    offline, validation = split(screened.record.episodes, tables.validation_share / (1 - tables.test_share))
    parts = {"offline": offline, "validation": validation, "test": test}
    parts |= {"hankel_training": offline, "hankel_estimation": offline}
    records = {name: replace(screened.record, episodes=tuple(episodes)) for name, episodes in parts.items()}
    # A split inside an episode makes two of it.
    continues = {
        "validation": len(offline) + len(validation) > len(earlier),
        "test": len(earlier) + len(test) > len(record.episodes),
    }
    continuing = tuple(name for name in continues if continues[name])
    return _Records(records, {}, continuing)
