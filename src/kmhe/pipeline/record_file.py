"""The pipeline's records: ordinary Parquet tables, with the columns' roles and the episodes in their metadata."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.pipeline.outputs import Folders
from kmhe.records.record import Columns, Episode, Period, Record, join_episodes, split_episodes
from kmhe.storage.details import HEADER
from kmhe.tables.options import ReadingOptions

VERSION = 2
_ROWS_BETWEEN_EPISODES = 96  # in a numeric time column, so that a reader of the table sees a gap
_LEAD_IN_ROWS = 1000  # that warm an estimator up before the test record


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
    }
    with atomic_path(path) as scratch:
        table.to_parquet(scratch, index=False)


def read_record(path: Path) -> Record:
    return _read(path)[0]


def read_history(folders: Folders) -> Record:
    """The offline and validation rows as one record: all that a model may learn from."""
    offline = read_record(folders.record("offline"))
    validation, continues = _read(folders.record("validation"))
    *earlier, last = offline.episodes
    first, *later = validation.episodes
    seam = [join_episodes([last, first])] if continues else [last, first]
    return replace(offline, episodes=(*earlier, *seam, *later))


def read_test(folders: Folders) -> Record:
    """The test record, led in by the rows before it without their lab values, so that an estimator is warm."""
    test, continues = _read(folders.record("test"))
    if not continues:
        return test
    lead_in = read_history(folders).episodes[-1].cut(-_LEAD_IN_ROWS)
    first = join_episodes([lead_in._replace(states=np.full_like(lead_in.states, np.nan)), test.episodes[0]])
    return replace(test, episodes=(first, *test.episodes[1:]))


def _read(path: Path) -> tuple[Record, bool]:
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
    )
    return record, about.get("continues", False)
