"""Which model is in service: that of a file or of the registry, for as long as it suits the link."""

import logging
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from kmhe.connect.link import Link, is_registered
from kmhe.connect.timescale import DATES, NUMBERS, Timescale
from kmhe.errors import KmheError, needs_extra
from kmhe.live.columns import signal_names
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import fingerprint, read_model, write_model
from kmhe.tables.names import match_names, positions_of, quote_names
from kmhe.tables.options import split_at_commas

SERVICE_OUTPUTS = ("status", "heartbeat", "alarm")  # what can be written beside the states and their `_std`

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
        numbers = pd.to_numeric(pd.Series(split_at_commas(self.model.details.reading.missing)), errors="coerce")
        return set(numbers.dropna().tolist())


def serve(model: Fitted, version: str, link: Link) -> Served:
    """Refuse a model that the link cannot feed, or that lacks what the link is to write."""
    if model.period is None:
        raise KmheError(f"model: {version} has no period. Fit it on a table with a time column.")
    states = model.columns.states
    outputs = (*states, *(f"{name}_std" for name in states), *SERVICE_OUTPUTS)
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
    """Follows link.yaml's `model`. A copy of the one in service stands in while that cannot be had."""

    def __init__(self, link: Link, copy: Path) -> None:
        assert link.model
        self._link = link
        self._address = link.model
        self._copy = copy
        self._seen: object = None  # tells the version that was last loaded

    def first(self) -> Served:
        try:
            loaded = self._load_if_new()
        except KmheError as error:
            if not (is_registered(self._address) and self._copy.exists()):
                raise
            log.warning("%s Going on with the last model, from %s.", error, self._copy)
            loaded = read_model(self._copy), f"the last copy of {self._address}"
        assert loaded is not None
        return serve(*loaded, self._link)

    def newer_than(self, served: Served) -> Served | None:
        """Raises KmheError if the address gives no model, or a new one that cannot take over."""
        loaded = self._load_if_new()
        if loaded is None:
            return None
        try:
            newer = serve(*loaded, self._link)
            if newer.timescale != served.timescale:
                raise KmheError(f"model: {newer.version} has other times or another step than the journal.")
        except KmheError as error:
            raise KmheError(f"The new model was refused. {error}") from None
        return None if (newer.fingerprint, newer.version) == (served.fingerprint, served.version) else newer

    def keep_copy(self, served: Served) -> None:
        if is_registered(self._address):
            write_model(served.model, self._copy)

    def _load_if_new(self) -> tuple[Fitted, str] | None:
        if is_registered(self._address):
            with needs_extra("tracking", f"Loading {self._address}"):
                from kmhe.tracking.registry import load_registered, registered_version
            version = registered_version(self._address)
            if version == self._seen:
                return None
            model = load_registered(version)
            self._seen = version
            return model, version
        path = Path(self._address)
        mark = file_mark(path)
        if mark and mark == self._seen:
            return None
        model = read_model(path)
        self._seen = mark
        return model, f"{path.name} ({fingerprint(model)[:8]})"


def file_mark(path: Path) -> tuple[int, int, int] | None:
    """It changes when the file does."""
    try:
        about = path.stat()
    except OSError:
        return None
    return about.st_ino, about.st_size, about.st_mtime_ns
