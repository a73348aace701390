"""The pipeline's records: ordinary Parquet tables, with the columns' roles and the episodes in their metadata."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.splitting import Part, join_records, lead_in
from kmhe.records.origin import Origin
from kmhe.records.record import Columns, Episode, Period, Record, join_episodes, split_episodes
from kmhe.storage.details import HEADER
from kmhe.tables.options import ReadingOptions
from kmhe.tables.stamps import Stamps

VERSION = 2
_ROWS_BETWEEN_EPISODES = 96  # in a numeric time column, so that a reader of the table sees a gap


def write_record(path: Path, record: Record, *, continues: bool = False) -> None:
    """With `continues`, its first row directly follows the last of the record before it: offline, validation, test."""
    columns = record.columns
    lengths = [episode.rows for episode in record.episodes]
    names = [*columns.inputs, *columns.sensors, *columns.states]
    table = pd.DataFrame(np.hstack(join_episodes(record.episodes)), columns=names)
    if record.period and not record.period.in_seconds and len(columns.time) == 1:
        gaps = _ROWS_BETWEEN_EPISODES * np.repeat(np.arange(len(lengths)), lengths)
        table.insert(0, columns.time[0], (np.arange(len(table)) + gaps) * record.period.length)
    table.attrs["kmhe"] = {
        "version": VERSION,
        "columns": HEADER.encode(columns),
        "period": HEADER.encode(record.period),
        "episodes": lengths,
        "continues": continues,
        "reading": HEADER.encode(record.reading),
        "composite_rows": [int(rows) for rows in record.composite_rows],
        "notes": list(record.notes),
        "times": _times_to_json(record.stamps, lengths),
    }
    with atomic_path(path) as scratch:
        table.to_parquet(scratch, index=False)


def read_record(path: Path) -> Record:
    return _read(path).record


def read_history(folders: Folders) -> Record:
    """The offline and validation rows as one record: all that a model may learn from."""
    return join_records(read_record(folders.record("offline")), _read(folders.record("validation")))


def read_test(folders: Folders) -> Record:
    """The test record, with the rows before it that warm an estimator up."""
    test = _read(folders.record("test"))
    return lead_in(test, read_history(folders)) if test.continues else test.record


def _read(path: Path) -> Part:
    try:
        table = pd.read_parquet(path)
        about = table.attrs["kmhe"]
    except (OSError, ValueError, KeyError):
        raise KmheError(f"{path}: missing, or not a record of the pipeline. Make it with `dvc repro`.") from None
    if about["version"] > VERSION:
        raise KmheError(f"{path}: has record version {about['version']}, newer than this kmhe reads. Upgrade kmhe.")
    columns = HEADER.decode(Columns, about["columns"])
    roles = (columns.inputs, columns.sensors, columns.states)
    whole = Episode(*(np.array(table[list(names)], float, order="C") for names in roles))
    record = Record(
        columns=columns,
        episodes=tuple(split_episodes(whole, about["episodes"])),
        period=HEADER.decode(Period | None, about["period"]),
        notes=tuple(about.get("notes", ())),
        reading=HEADER.decode(ReadingOptions, about.get("reading", {})),
        composite_rows=tuple(about.get("composite_rows", ())),
        origin=Origin(_times_from_json(about.get("times"), about["episodes"]), ()),
    )
    return Part(record, about.get("continues", False))


def _times_to_json(stamps: Stamps | None, lengths: list[int]) -> dict[str, Any] | None:
    """An episode is evenly sampled, so its first and last time are enough."""
    if stamps is None:
        return None
    by_episode = np.split(stamps.values, np.cumsum(lengths)[:-1])
    return {"kind": stamps.kind, "zone": stamps.zone, "spans": [times[[0, -1]].tolist() for times in by_episode]}


def _times_from_json(stored: dict[str, Any] | None, lengths: list[int]) -> Stamps | None:
    if stored is None:
        return None
    by_episode = [np.linspace(first, last, rows) for (first, last), rows in zip(stored["spans"], lengths, strict=True)]
    return Stamps(np.concatenate(by_episode), stored["kind"], zone=stored["zone"])
