"""The results in a lab's file, which may grow. It is read as `kmhe estimate --labs` reads it."""

import logging
from contextlib import suppress
from datetime import datetime

import numpy as np
import tzlocal

from kmhe.connect.events import Reading
from kmhe.connect.link import Link
from kmhe.connect.models import Served, file_mark
from kmhe.connect.timescale import DATES, NUMBERS, SourceTime
from kmhe.errors import KmheError
from kmhe.live.labs.source import Labs, LabSource, PlantRows
from kmhe.records.lab_shift import shift_on_clock
from kmhe.tables.journal import GOOD
from kmhe.tables.options import ReadingOptions
from kmhe.tables.zones import parse_zone

_LIMITS = {-1: "<", 0: "", 1: ">"}

log = logging.getLogger(__name__)


def plant_zone(link: Link, served: Served | None) -> str:
    """That of the times which name none: the link's, the model's, or else this machine's."""
    model_zone = served.model.details.reading.zone if served else None
    return link.zone or model_zone or _machine_zone()


def _machine_zone() -> str:
    with suppress(KeyError, ValueError, OSError):
        name = tzlocal.get_localzone_name()
        if name and parse_zone(name):
            return name
    return f"{datetime.now().astimezone():%z}"


class LabFile:
    def __init__(self, link: Link) -> None:
        assert link.labs.file
        self._link = link
        self._path = link.labs.file
        self._mark: object = None

    def read_if_changed(self, served: Served) -> list[Reading] | None:
        """All of its results."""
        parts = sorted(self._path.iterdir()) if self._path.is_dir() else [self._path]
        mark = [served.fingerprint, *map(file_mark, parts)]
        if mark == self._mark:
            return None
        if not self._path.exists():
            raise KmheError(f"{self._path}: does not exist yet.")
        results = self._read(served) if parts else []
        self._mark = mark
        return results

    def _read(self, served: Served) -> list[Reading]:
        model = served.model
        is_dated = served.timescale.per_second is not None
        zone = plant_zone(self._link, served) if is_dated else None
        source = LabSource(model, Labs([self._path]), ReadingOptions(zone=zone), None, growing=True)
        clock = (DATES if is_dated else NUMBERS).stamps([])
        period = served.period_seconds or served.period
        notes: list[str] = []
        table = source.results(PlantRows(clock, 0, 0, np.empty(0, int), period), notes)
        for note in [*source.reader.notes, *notes]:
            log.warning("%s", note)
        if not len(table):
            return []
        # The journal has the lab's own times, since reading it applies the model's --lab-shift.
        sampled = table["sampled"].to_numpy()
        times = sampled - shift_on_clock(source.reader.options.lab_shift, clock._replace(values=sampled))
        return [
            Reading(model.columns.states[state], SourceTime(time, time), value, GOOD, limit=_LIMITS[side])
            for time, state, value, side in zip(
                times.tolist(), table["state"], table["value"], table["side"], strict=True
            )
        ]
