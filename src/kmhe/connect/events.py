"""What the connections and watchers tell the service's loop, and the queue that carries it in order."""

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from kmhe.connect.models import Served
from kmhe.connect.settings import CONNECT
from kmhe.connect.timescale import SourceTime
from kmhe.tables.journal import GOOD
from kmhe.tables.spelling import switch_value


class Reading(NamedTuple):
    name: str
    time: SourceTime | None  # None if it cannot be known, as for a message that has waited in the broker
    value: float  # NaN if there is none
    quality: str  # as in the journal
    is_standing: bool = False  # it is no news, but the value that the tag has at connection
    is_retained: bool = False  # and it may be long out of date, so that it makes no row
    fault: str = ""  # why it is no reading at all
    limit: str = ""  # < or >, before a lab result

    @property
    def usable_value(self) -> float:
        return self.value if self.quality == GOOD else math.nan


def to_number(value: object) -> float:
    """A reading's value. Raises ValueError, with the words for its `fault`."""
    if value is None:
        return math.nan
    if isinstance(value, str) and (switch := switch_value(value)) is not None:
        return float(switch)
    try:
        if isinstance(value, float | int) or (isinstance(value, str) and "_" not in value):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise ValueError("is no number")


class Delivery(NamedTuple):
    readings: list[Reading]
    arrived: float  # a moment
    acknowledge: Callable[[], object] | None = None  # to call once the readings are on the disk


class Interrupted(NamedTuple):
    """Readings may have been missed, so that a silent tag may no longer have its last value."""

    protocol: str


class Connected(NamedTuple):
    """All that could be fetched of the time before has been delivered."""

    protocol: str


class Heard(NamedTuple):
    """A probe was answered, so all that the server had sent before it was asked has been delivered."""

    protocol: str
    asked: float  # a moment
    answered: float


class Disconnected(NamedTuple):
    protocol: str


class NewModel(NamedTuple):
    served: Served


class Failed(NamedTuple):
    """A thread has met an error that ends the service."""

    error: BaseException


Event = Delivery | Interrupted | Connected | Heard | Disconnected | NewModel | Failed


class Inbox:
    """A queue of limited size. Readings alone do not wake its reader, so that many share one write to the disk."""

    def __init__(self) -> None:
        self._events: list[Event] = []
        self._size = 0
        self._is_closed = False
        self._has_room = threading.Condition()
        self._is_urgent = threading.Event()

    def __len__(self) -> int:
        return self._size

    def put(self, event: Event) -> None:
        """It blocks while the queue is full."""
        with self._has_room:
            while self._size >= CONNECT.max_queued_readings and not self._is_closed:
                self._is_urgent.set()
                self._has_room.wait()
            self._events.append(event)
            if isinstance(event, Delivery):
                self._size += len(event.readings) or 1
            else:
                self._is_urgent.set()

    def take(self, timeout: float) -> list[Event]:
        self._is_urgent.wait(max(timeout, 0))
        with self._has_room:
            events = self._events
            self._events = []
            self._size = 0
            self._is_urgent.clear()
            self._has_room.notify_all()
        return events

    def paused(self) -> AbstractContextManager[object]:
        """Its writers wait meanwhile, which leaves the processor to the reader."""
        return self._has_room

    def close(self) -> None:
        """Let no writer wait any longer."""
        with self._has_room:
            self._is_closed = True
            self._has_room.notify_all()
