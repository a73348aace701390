"""What the stages hand to each other: records as Parquet, and trained lifts."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.mhe.lift import Lift
from kmhe.online.provenance import Provenance
from kmhe.records.record import Columns, Episode, Period, Record, Scale, Scaling, joined, separated
from kmhe.storage.archive import read_archive, write_archive
from kmhe.storage.details import HEADER
from kmhe.storage.model_file import lift_contents, lift_of
from kmhe.tables.options import ReadingOptions

RECORD_VERSION = LIFT_VERSION = 1
CHOSEN = "chosen"  # stands for a method: the model that the stage `choose` made
_ROWS_BETWEEN_EPISODES, _LEAD_IN_ROWS = 96, 1000


@dataclass(frozen=True)
class Folders:
    work: Path = Path("data")
    models: Path = Path("data/models")
    reports: Path = Path("reports")

    def record(self, name: str) -> Path:
        return self.work / "records" / f"{name}.parquet"

    @property
    def trials(self) -> Path:
        return self.work / "records" / "evaluation"

    @property
    def pages(self) -> Path:
        return self.work / "reports"

    def lift(self, method: str) -> Path:
        return self.work / "lifts" / f"{method}.lift"

    def model(self, method: str) -> Path:
        return self.models / f"{method}.kmhe"

    def candidate(self, source: str) -> str:
        """The method of the model that the pipeline puts forward, for that `data.source`."""
        return CHOSEN if source == "tables" and self.model(CHOSEN).exists() else "koopman"


def file_hash(path: Path) -> str:
    """MD5, as in dvc.lock."""
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "md5").hexdigest()


def write_record(path: Path, record: Record, *, continues: bool = False) -> None:
    """An ordinary table; the columns' roles and the episodes' lengths go into its metadata.

    With `continues`, its first row comes straight after the last of the record before it: offline, validation, test.
    """
    columns, lengths = record.columns, [episode.rows for episode in record.episodes]
    table = pd.DataFrame(
        np.hstack(joined(record.episodes)), columns=[*columns.inputs, *columns.sensors, *columns.states]
    )
    if record.period and not record.period.in_seconds and len(columns.time) == 1:
        gaps = _ROWS_BETWEEN_EPISODES * np.repeat(np.arange(len(lengths)), lengths)
        table.insert(0, columns.time[0], (np.arange(len(table)) + gaps) * record.period.length)
    period = HEADER.encode(record.period)
    table.attrs["kmhe"] = {
        "version": RECORD_VERSION,
        "columns": HEADER.encode(columns),
        "period": period,
        "episodes": lengths,
    }
    table.attrs["kmhe"] |= {"continues": continues, "reading": HEADER.encode(record.reading)}
    table.attrs["kmhe"]["composite_rows"] = [int(rows) for rows in record.composite_rows]
    with atomic_path(path) as scratch:
        table.to_parquet(scratch, index=False)


def read_record(path: Path) -> Record:
    return _read(path)[0]


def read_history(folders: Folders) -> Record:
    """The offline and validation rows as one record: all that a model may learn from."""
    offline, (validation, continues) = read_record(folders.record("offline")), _read(folders.record("validation"))
    earlier, later = offline.episodes, validation.episodes
    seam = (joined([earlier[-1], later[0]]),) if continues else (earlier[-1], later[0])
    return replace(offline, episodes=(*earlier[:-1], *seam, *later[1:]))


def read_test(folders: Folders) -> Record:
    """The test record, led in by the rows before it without their lab values, so that an estimator is warm."""
    test, continues = _read(folders.record("test"))
    if not continues:
        return test
    lead_in = read_history(folders).episodes[-1].cut(-_LEAD_IN_ROWS)
    first = joined([lead_in._replace(states=np.full_like(lead_in.states, np.nan)), test.episodes[0]])
    return replace(test, episodes=(first, *test.episodes[1:]))


def _read(path: Path) -> tuple[Record, bool]:
    try:
        table = pd.read_parquet(path)
        about = table.attrs["kmhe"]
    except (OSError, ValueError, KeyError):
        raise KmheError(f"{path}: missing, or not a record of the pipeline. Make it with `dvc repro`.") from None
    if about["version"] > RECORD_VERSION:
        raise KmheError(f"{path}: has record version {about['version']}, newer than this kmhe reads. Upgrade kmhe.")
    columns = HEADER.decode(Columns, about["columns"])
    blocks = (
        np.array(table[list(names)], float, order="C") for names in (columns.inputs, columns.sensors, columns.states)
    )
    episodes = tuple(separated(Episode(*blocks), about["episodes"]))
    period, reading = (
        HEADER.decode(Period | None, about["period"]),
        HEADER.decode(ReadingOptions, about.get("reading", {})),
    )
    record = Record(columns, episodes, period, reading=reading, composite_rows=tuple(about.get("composite_rows", ())))
    return record, about.get("continues", False)


class StoredLift(NamedTuple):
    lift: Lift
    trajectories: Sequence[Array]
    provenance: Provenance
    scaling: Scaling


def write_lift(path: Path, stored: StoredLift) -> None:
    header, arrays = lift_contents(stored.lift)
    header |= {"provenance": HEADER.encode(stored.provenance), "episodes": len(stored.trajectories)}
    arrays |= {f"trajectory_{number}": z.astype(np.float32) for number, z in enumerate(stored.trajectories)}
    arrays |= {f"scale_{role}": np.array(scale) for role, scale in stored.scaling._asdict().items()}
    write_archive(path, "lift", LIFT_VERSION, header, arrays)


def read_lift(path: Path, columns: Columns) -> StoredLift:
    header, arrays = read_archive(path, "lift", LIFT_VERSION)
    trajectories = [arrays[f"trajectory_{number}"].astype(float) for number in range(header["episodes"])]
    scaling = Scaling(*(Scale(*arrays[f"scale_{role}"]) for role in Scaling._fields))
    return StoredLift(
        lift_of(header, arrays, columns), trajectories, HEADER.decode(Provenance, header["provenance"]), scaling
    )
