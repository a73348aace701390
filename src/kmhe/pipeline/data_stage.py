"""Stage `data`: simulate the records, or split the user's tables into them."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from operator import call
from pathlib import Path

from kmhe.evaluation.trials import make_trials
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.mbr.simulation import simulate
from kmhe.pipeline.error_scale import write_error_scale
from kmhe.pipeline.outputs import FIELD_SUFFIX, Folders
from kmhe.pipeline.params import Data, Params
from kmhe.pipeline.plant_data import live_rows_of_simulated_plant, read_tables, simulate_record
from kmhe.pipeline.record_file import write_record
from kmhe.pipeline.splitting import Part, count_lab_rows, join_records, lead_in
from kmhe.records.record import Record
from kmhe.threads import in_threads


def make_data(params: Params, folders: Folders, *, with_live: bool = False) -> None:
    """DVC's stage leaves the live side out, since its files change all the time."""
    if params.data.source == "simulated":
        _write_simulated(params, folders, with_live)
    else:
        _write_tables(params, folders, with_live)


def _write_simulated(params: Params, folders: Folders, with_live: bool) -> None:
    data = params.data
    jobs: dict[str, Callable[[], Record]] = {
        name: partial(simulate_record, data, size) for name, size in data.runs.items()
    }
    if scale := data.evaluation.scale:
        jobs["scale"] = lambda: Record(
            COLUMNS, (simulate(scale.influent, scale.steps, scale.seed, data.noise).recorded,), PERIOD
        )
    records = dict(zip(jobs, in_threads(call, list(jobs.values())), strict=True))
    parts = {name: Part(records[name]) for name in data.runs}
    if with_live and (live := live_rows_of_simulated_plant(params)):
        older, newer = live
        parts["offline"] = Part(join_records(parts["offline"].record, Part(older)))
        parts["test"] = Part(newer.record)
        _say_what_live_adds(count_lab_rows(older) + count_lab_rows(newer.record), newer.record)
    _write(folders, parts, _simulate_trials(data))
    if scale:
        write_error_scale(folders, records["scale"])


def _simulate_trials(data: Data) -> dict[str, Record]:
    trials = {}
    plan = data.evaluation
    by_suffix = {"": data.instruments}
    if plan.field:
        by_suffix[FIELD_SUFFIX] = replace(data.instruments, errors=plan.field)
    for influent, (suffix, instruments) in product(plan.influents, by_suffix.items()):
        episodes = make_trials(influent, plan.trials, plan.steps, plan.seed, data.noise, data.disturbance, instruments)
        trials[Path(influent).stem + suffix] = Record(instruments.columns, tuple(episodes), PERIOD)
    return trials


def _write_tables(params: Params, folders: Folders, with_live: bool) -> None:
    parts, live_lab_rows = read_tables(params.data.tables, params.live if with_live else None)
    for note in parts.offline.record.notes:
        print(f"Note: {note}")
    if live_lab_rows:
        _say_what_live_adds(live_lab_rows, parts.test.record)
    by_name = parts._asdict() | {"hankel_training": parts.offline, "hankel_estimation": parts.offline}
    # They are tried on their test rows, with the rows before to warm the estimator up, as in service.
    _write(folders, by_name, {"test": lead_in(parts.test, parts.history)})
    write_error_scale(folders, parts.offline.record)


def _write(folders: Folders, parts: dict[str, Part], trials: dict[str, Record]) -> None:
    shutil.rmtree(folders.trials, ignore_errors=True)
    for name, part in parts.items():
        write_record(folders.record(name), part.record, continues=part.continues)
    for name, record in trials.items():
        write_record(folders.trials / f"{name}.parquet", record)


def _say_what_live_adds(lab_rows: int, test: Record) -> None:
    held_out = count_lab_rows(test)
    print(f"The live tables add {lab_rows:,} lab rows. The newest {held_out:,} lab rows are kept for the test.")
