"""The service's place in its journal, so that a start need not replay all of it.

It only saves time. If it is damaged, or belongs to another model, the journal is replayed.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kmhe.connect.daily_files import Position
from kmhe.connect.rows import Rows
from kmhe.connect.soft_sensor import SoftSensor
from kmhe.connect.standing import Override
from kmhe.errors import KmheError
from kmhe.live.watch import ALARM_KEYS, AlarmState
from kmhe.records.grid import GridMemory
from kmhe.records.readings import Readings
from kmhe.storage.archive import NewerFormat, add_prefix, read_archive, select_prefix, write_archive

KIND = "checkpoint"
VERSION = 1

log = logging.getLogger(__name__)


class Checkpoint(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, model: str, rows: Rows, sensor: SoftSensor, overrides: dict[str, Override], readings: Position, labs: str
    ) -> "Checkpoint":
        """`readings` is where the journal ends, and `labs` its first file of results that is not used up."""
        stream = sensor.stream
        clock = stream.sampler.clock
        sensor.scheduler.finish()
        lab_header, lab_arrays = sensor.scheduler.snapshot()
        sensor.requeue_labs()
        place = rows.place
        header = {
            "model": model,
            "journal": {"readings": list(readings), "labs": labs},
            "rows": {"done": rows.done, "closed": rows.closed, "given_out": place.done, "grid": list(place.memory)},
            "overrides": {name: list(override) for name, override in overrides.items()},
            "sampler": [clock.since_sample, clock.since_reading, clock.drift],
            "labs": lab_header,
            "alarm": ALARM_KEYS.encode(sensor.alarm_state),
        }
        arrays = {
            "latest": stream.latest,
            "may_hold": place.may_hold,
            "read_rows": place.read_rows,
            **add_prefix("kept.", place.kept._asdict()),
            **add_prefix("pending.", rows.pending.up_to(math.inf)._asdict()),
            **add_prefix("engine.", stream.engine.snapshot()),
            **add_prefix("stream.", stream.snapshot()),
            **add_prefix("labs.", lab_arrays),
        }
        return cls(header, arrays)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint | None":
        if not path.exists():
            return None
        try:
            return cls(*read_archive(path, KIND, VERSION))
        except NewerFormat:
            raise
        except KmheError:
            log.warning("%s: is damaged, so the journal is replayed.", path)
            return None

    def save(self, path: Path) -> None:
        write_archive(path, KIND, VERSION, self.header, self.arrays)

    @property
    def readings_position(self) -> Position:
        file, offset = self.header["journal"]["readings"]
        return Position(str(file), int(offset))

    @property
    def lab_file(self) -> str:
        return str(self.header["journal"]["labs"])

    @property
    def overrides(self) -> dict[str, Override]:
        return {name: Override(*map(float, stored)) for name, stored in self.header["overrides"].items()}

    def restore(self, rows: Rows, sensor: SoftSensor) -> Readings:
        """Return the readings that were pending."""
        header, arrays = self
        stored = header["rows"]
        *newest, strays, apart = stored["grid"]
        rows.place = replace(
            rows.place,
            memory=GridMemory(*newest)._replace(strays=tuple(strays), apart=tuple(apart)),
            kept=Readings(**select_prefix("kept.", arrays)),
            may_hold=arrays["may_hold"],
            read_rows=arrays["read_rows"],
            done=float(stored["given_out"]),
        )
        rows.done = float(stored["done"])
        rows.closed = float(stored["closed"])

        stream = sensor.stream
        stream.engine.restore(select_prefix("engine.", arrays))
        stream.restore(select_prefix("stream.", arrays))
        stream.latest = arrays["latest"]
        clock = stream.sampler.clock
        clock.since_sample, clock.since_reading, clock.drift = header["sampler"]
        sensor.scheduler.restore(header["labs"], select_prefix("labs.", arrays))
        sensor.requeue_labs()
        sensor.last_time = rows.done if math.isfinite(rows.done) else None
        sensor.alarm_state = ALARM_KEYS.decode(AlarmState, header["alarm"], "alarm")
        sensor.update_alarms()
        return Readings(**select_prefix("pending.", arrays))
