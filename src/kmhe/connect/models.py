"""Which model is in service: that of a file or of the registry, for as long as it suits the link."""

import logging
from pathlib import Path
from typing import NamedTuple

from kmhe.connect.link import Link, is_registered
from kmhe.connect.outbox import STATE_SUFFIXES
from kmhe.connect.timescale import DATES, NUMBERS, Timescale
from kmhe.errors import KmheError, needs_extra
from kmhe.live.columns import signal_names
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import fingerprint, read_model, write_model
from kmhe.tables.names import match_names, positions_of, quote_names
from kmhe.tables.spelling import Spelling

SERVICE_OUTPUTS = ("status", "heartbeat", "alarm")  # what can be written beside the states and their uncertainty

log = logging.getLogger(__name__)


class Served(NamedTuple):
    model: Fitted
    fingerprint: str
    version: str  # for people, such as models:/kmhe/3
    tags: tuple[str, ...]  # for each of the model's signals, its name under `read`
    changing_tags: tuple[str, ...]  # those of them that report only changes, by the link or by the model
    period: float  # in stream time
    timescale: Timescale

    @property
    def period_seconds(self) -> float | None:
        return self.period / self.timescale.per_second if self.timescale.per_second else None

    @property
    def missing_codes(self) -> set[float]:
        """The numbers that `fit` was told mean no value."""
        return set(Spelling(missing=self.model.details.reading.missing).missing_codes)


def serve(model: Fitted, version: str, link: Link) -> Served:
    """Refuse a model that the link cannot feed, or that lacks what the link is to write."""
    if model.period is None:
        raise KmheError(f"model: {version} has no period. Fit it on a table with a time column.")
    states = model.columns.states
    outputs = (*states, *(name + suffix for name in states for suffix in STATE_SUFFIXES), *SERVICE_OUTPUTS)
    for key, names, known in (("write", link.write, outputs), ("labs.read", link.labs.read, states)):
        for name in names:
            if name not in known:
                raise KmheError(f"{key}.{name}: is no state of {version}. It has {quote_names(states)}.")
    tags = _find_tags(model, version, list(link.read))
    declared = match_names(model.details.reading.on_change, tags)
    changing_tags = tuple(name for name in tags if name in declared or name in link.changing_tags)
    timescale = _timescale(model, version, link)
    return Served(model, fingerprint(model), version, tags, changing_tags, model.period.length, timescale)


def _find_tags(model: Fitted, version: str, names: list[str]) -> tuple[str, ...]:
    positions = {signal: positions_of(signal, names) for signal in signal_names(model)}
    if absent := [signal for signal, found in positions.items() if len(found) != 1]:
        raise KmheError(f"read: {version} needs one tag for each of {quote_names(absent)}. Add them.")
    return tuple(names[found[0]] for found in positions.values())


def _timescale(model: Fitted, version: str, link: Link) -> Timescale:
    assert model.period is not None
    if model.period.in_seconds:
        if link.period:
            raise KmheError(f"period: {version} was fitted on dates, and knows its period. Remove this key.")
        return DATES
    if link.period:
        return Timescale(is_dated=False, per_second=model.period.length / link.period)
    if link.source == "opcua":
        raise KmheError(f"period: the times of {version} were plain numbers. Say how long its step is, such as 15min.")
    return NUMBERS


class ModelSource:
    """Follows link.yaml's `model`. A copy of the one in service stands in while the registry cannot be had."""

    def __init__(self, link: Link, copy: Path) -> None:
        assert link.model
        self._link = link
        self._address = link.model
        self._copy = copy
        self._mark: object = None  # tells the version that was last loaded
        self._loaded: Served | KmheError = KmheError("No model has been loaded.")

    def first(self) -> Served:
        try:
            return self.load()
        except KmheError as error:
            if not (is_registered(self._address) and self._copy.exists()):
                raise
            log.warning("%s Going on with the last model, from %s.", error, self._copy)
            return serve(read_model(self._copy), f"the last copy of {self._address}", self._link)

    def newer_than(self, served: Served) -> Served | None:
        """Raises KmheError if the address gives no model, or one that cannot take over."""
        try:
            newest = self.load()
            if newest.timescale != served.timescale:
                raise KmheError(f"{newest.version} has a different period or kind of time from the journal.")
        except KmheError as error:
            raise KmheError(f"Going on with {served.version}. {error}") from None
        return None if (newest.fingerprint, newest.version) == (served.fingerprint, served.version) else newest

    def keep_copy(self, served: Served) -> None:
        if is_registered(self._address):
            write_model(served.model, self._copy)

    def load(self) -> Served:
        """The model that the address stands for now. Each version is read and judged once."""
        if is_registered(self._address):
            with needs_extra("tracking", f"Loading {self._address}"):
                from kmhe.tracking.registry import load_registered, registered_version
            version = registered_version(self._address)
            if version != self._mark:
                self._judge(load_registered(version), version, version)
        else:
            path = Path(self._address)
            mark = file_mark(path)
            if mark is None or mark != self._mark:
                model = read_model(path)
                self._judge(model, f"{path.name} ({fingerprint(model)[:8]})", mark)
        if isinstance(self._loaded, KmheError):
            raise KmheError(str(self._loaded))
        return self._loaded

    def _judge(self, model: Fitted, version: str, mark: object) -> None:
        self._mark = mark
        try:
            self._loaded = serve(model, version, self._link)
        except KmheError as error:
            self._loaded = error


def file_mark(path: Path) -> tuple[int, int, int] | None:
    """It changes when the file does."""
    try:
        about = path.stat()
    except OSError:
        return None
    return about.st_ino, about.st_size, about.st_mtime_ns
