"""A plant's rows as they are now: those of `data`, and for retraining and promotion also those of `live`."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmhe.errors import KmheError, warn
from kmhe.mbr.columns import PERIOD
from kmhe.mbr.simulation import simulate
from kmhe.pipeline.campaign_params import Live
from kmhe.pipeline.params import Data, Params, RunSize, Tables
from kmhe.pipeline.splitting import Part, Parts, count_lab_rows, cut_record, rows_from, split_record
from kmhe.records.assembly import make_record
from kmhe.records.record import Record
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import Schema
from kmhe.tracking.experiments import is_experiment_copy, project_folder

_FEWEST_TO_SHARE = 40  # lab rows of the live side, so that half of them can judge a model


class PlantData(NamedTuple):
    parts: Parts
    live_lab_rows: int = 0  # that only the live side has


def has_tables(tables: Tables) -> bool:
    path = tables.path
    return any(path.glob("[!.~]*")) if path.is_dir() else path.exists()


def read_tables(tables: Tables, live: Live | None = None) -> PlantData:
    """The user's tables, split. With `live`, its files continue them.

    If the test part took all of their lab rows, a model would learn nothing from them. So it takes half at most.
    """
    _check_tables(tables)
    growing = _live_files(live, beside=tables.path) if live else []
    if not (live and growing):
        return PlantData(split_record(_read(tables), tables.validation_share, tables.test_share))

    record = _read(tables, growing, live.lab_reported)
    added = count_lab_rows(record)
    with suppress(KmheError):  # `exclude` may leave nothing of the tables
        without_live = _read(tables)
        record = _no_earlier_than(record, without_live)
        added = count_lab_rows(record) - count_lab_rows(without_live)
        if added <= 0:
            return PlantData(split_record(without_live, tables.validation_share, tables.test_share))
    test_share = tables.test_share
    if added >= _FEWEST_TO_SHARE:
        test_share = min(test_share, added / 2 / count_lab_rows(record))
    return PlantData(split_record(record, tables.validation_share, test_share), added)


def simulate_record(data: Data, size: RunSize) -> Record:
    run = simulate(
        data.influent, size.steps, size.seed, data.noise, disturbance=data.disturbance, instruments=data.instruments
    )
    return Record(run.names, (run.recorded,), PERIOD, reading=ReadingOptions(schema=Schema()))


def live_rows_of_simulated_plant(params: Params) -> tuple[Record, Part] | None:
    """The older half of the live side's lab rows, to learn from, and the newer half, to test on. None if too few."""
    live = params.live
    files = _live_files(live)
    if not (live.labs and files):
        return None
    columns = params.data.instruments.columns
    try:
        record = make_record(
            [],
            inputs=columns.inputs,
            sensors=columns.sensors,
            states=columns.states,
            period=PERIOD.length,
            options=params.data.tables.reading,
            growing=files,
            never_time=live.lab_reported or (),
        )
        if count_lab_rows(record) < _FEWEST_TO_SHARE:
            raise KmheError(f"It has {count_lab_rows(record)} lab rows, and needs {_FEWEST_TO_SHARE}.")
    except KmheError as error:
        warn(f"The live tables are left out, so only simulated records are used. {error}")
        return None
    return cut_record(replace(record, columns=columns, period=PERIOD), 0.5)


def _no_earlier_than(record: Record, tables: Record) -> Record:
    """Rows from before the tables were left out of them on purpose."""
    if not (record.stamps and tables.stamps and record.stamps.kind == tables.stamps.kind != "number"):
        return record
    first_row = int(np.argmax(record.stamps.values >= tables.stamps.values[0]))
    return rows_from(record, first_row)


def _check_tables(tables: Tables) -> None:
    original = project_folder() / tables.path
    if is_experiment_copy() and not has_tables(tables) and original.is_dir():
        shutil.copytree(original, tables.path, dirs_exist_ok=True)  # DVC copies only what git tracks
    if not (has_tables(tables) and (tables.sensors or tables.inputs) and tables.states):
        raise KmheError(
            f"params.yaml: with data.source set to tables, put your files in {tables.path} (data.tables.path) "
            "and list data.tables.sensors and data.tables.states."
        )


def _live_files(live: Live, beside: Path | None = None) -> list[Path]:
    """Each once, and none that is among the files at `beside` anyway."""
    files: dict[Path, Path] = {}
    for path in filter(None, (live.table, live.labs)):
        if not path.exists():
            warn(f"{path}: is not there, so its rows are left out. Check `live` in params.yaml.")
        elif not (beside and beside.resolve() in (path.resolve(), path.resolve().parent)):
            files[path.resolve()] = path
    return list(files.values())


def _read(tables: Tables, growing: Sequence[Path] = (), lab_reported: str | None = None) -> Record:
    return make_record(
        [tables.path],
        inputs=tables.inputs,
        sensors=tables.sensors,
        states=tables.states,
        time=tables.time,
        period=tables.period,
        exclude=tables.exclude,
        options=tables.reading,
        growing=growing,
        never_time=lab_reported or (),
    )
