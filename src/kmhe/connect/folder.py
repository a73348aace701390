"""The service's folder: where its files are, what it says of itself, and the limit on its size."""

import datetime as dt
import json
import logging
import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from kmhe.connect.daily_files import DailyFiles
from kmhe.connect.settings import CONNECT
from kmhe.connect.timescale import Timescale
from kmhe.errors import KmheError
from kmhe.files import write_text
from kmhe.storage.archive import NONSENSE

VERSION = 1
_PARTS_IN_LIMIT = 20  # so that deleting one file frees a small share

log = logging.getLogger(__name__)


@contextmanager
def lock_folder(path: Path) -> Iterator[None]:
    try:
        (path / "state").mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / "state" / "lock")
        lock.acquire(timeout=CONNECT.stall)
    except Timeout:
        raise KmheError(f"{path}: another `kmhe connect` is using it. Stop that, or choose another folder.") from None
    except OSError as error:
        raise KmheError(f"{path}: cannot be written ({error.strerror}). Choose another folder.") from None
    try:
        for scratch in path.glob("state/.*.tmp*"):  # left by a kill
            scratch.unlink()
        yield
    finally:
        lock.release()


class Folder:
    """The journal lies at its top, so that the folder can be given to any command as a table.

    Attributes:
        identity: Names the service's session at the broker.
        timescale: That of all its times. None until a model or the first reading settles it.
    """

    def __init__(self, path: Path, max_size: int) -> None:
        self.path = path
        self.state = path / "state"
        self.checkpoint = self.state / "checkpoint"
        self.identity = uuid.uuid4().hex[:16]
        self.timescale: Timescale | None = None
        self._max_size = max_size
        self._description = self.state / "folder.json"
        self._read_description()

        part_bytes = min(CONNECT.part_bytes, max_size // _PARTS_IN_LIMIT)
        self.readings = DailyFiles(path, "readings", part_bytes)
        self.labs = DailyFiles(path, "labs", min(CONNECT.lab_part_bytes, part_bytes))
        self.estimates = DailyFiles(path / "estimates", "estimates", part_bytes)
        self.set_aside = DailyFiles(path / "set-aside", "set-aside", part_bytes)
        self._series = (self.readings, self.labs, self.estimates, self.set_aside)
        self._part_bytes = part_bytes

    @property
    def newest_files(self) -> tuple[str, ...]:
        return tuple(series.end.file for series in self._series)

    def settle(self, timescale: Timescale) -> None:
        """Refuse another kind of time than the journal has."""
        if self.timescale == timescale:
            return
        if self.timescale and (self.readings.end.file or self.labs.end.file):
            raise KmheError(
                f"{self.path}: its times are {self.timescale.describe()}, but this model and link file need "
                f"{timescale.describe()}. Choose another folder."
            )
        self.timescale = timescale
        self._write_description()

    def make_room(self) -> None:
        """Delete the oldest files until the newest ones can fill up within the limit."""
        older = [(path.stat(), path) for series in self._series for path in series.paths()[:-1]]
        excess = sum(about.st_size for about, _ in older) + len(self._series) * self._part_bytes - self._max_size
        for about, path in sorted(older, key=lambda entry: entry[0].st_mtime):
            if excess <= 0:
                return
            path.unlink()
            excess -= about.st_size
            log.warning("%s: has reached max_size, so its oldest files are being deleted.", self.path)

    def archive(self) -> Path:
        """Move all that has times into a subfolder, so that the stream can start anew."""
        target = self.path / f"before-{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S}"
        target.mkdir(exist_ok=True)
        for path in (self.checkpoint, *self.state.glob("*.sent")):
            path.unlink(missing_ok=True)
        for series in (self.estimates, self.set_aside, self.labs, self.readings):
            for path in series.paths():
                new_path = target / path.relative_to(self.path)
                new_path.parent.mkdir(exist_ok=True)
                path.rename(new_path)
        return target

    def _read_description(self) -> None:
        if not self._description.exists():
            self._write_description()
            return
        try:
            stored = json.loads(self._description.read_bytes())
            version = int(stored["version"])
            if version <= VERSION:
                self.identity = str(stored["identity"])
                self.timescale = _to_timescale(stored["times"]) if stored["times"] else None
        except NONSENSE:
            raise KmheError(f"{self._description}: is damaged. Delete it, and the service goes on.") from None
        if version > VERSION:
            raise KmheError(
                f"{self.path}: has format version {version}, newer than the {VERSION} that this kmhe reads. "
                "Upgrade kmhe."
            )

    def _write_description(self) -> None:
        times = self.timescale and {"dated": self.timescale.is_dated, "per_second": self.timescale.per_second}
        write_text(self._description, json.dumps({"version": VERSION, "identity": self.identity, "times": times}))


def _to_timescale(stored: dict[str, float | None]) -> Timescale:
    per_second = stored["per_second"]
    is_usable = per_second == 1 if stored["dated"] else per_second is None or 0 < per_second < math.inf
    if not is_usable:
        raise ValueError("it has no usable scale")
    return Timescale(bool(stored["dated"]), per_second)
