"""What the service needs of a protocol."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from kmhe.connect.link import Protocol
from kmhe.connect.outbox import Estimate


class Broken(Exception):
    """The connection cannot be made, or is lost. The message is for the user."""


class Refused(Broken):
    """The server is there, but one side does not accept the other. Trying again is of little use."""


class Checked(NamedTuple):
    """A line of `--check`."""

    key: str  # in link.yaml
    address: str
    type: str = ""
    rights: str = ""
    found: str = ""
    fault: str = ""
    is_tried: bool = True

    @property
    def verdict(self) -> str:
        return self.fault or ("ok" if self.is_tried else "not known")


class Client(ABC):
    """Each method may raise `Broken`. While it is open, one thread writes and another probes and tends."""

    protocol: Protocol
    server: str  # for messages

    @abstractmethod
    def open(self) -> None:
        """Connect and subscribe. What can be fetched of the time before is delivered first."""

    @abstractmethod
    def close(self, is_broken: bool) -> None: ...

    @abstractmethod
    def probe(self) -> None:
        """Return when the server has answered."""

    @abstractmethod
    def tend(self) -> None:
        """It is called often."""

    @abstractmethod
    def write_estimate(self, estimate: Estimate, is_newest: bool) -> bool:
        """Return whether it counts as published."""

    @abstractmethod
    def show_again(self, estimate: Estimate) -> None:
        """The newest estimate was published, but the server may have lost it, or it has become stale."""

    @abstractmethod
    def write_heartbeat(self, count: int) -> None: ...

    @abstractmethod
    def write_alarm(self, text: str) -> None:
        """The text is empty if there is none."""

    @abstractmethod
    def check(self) -> list[Checked]:
        """Connect, and try each tag. Nothing is written."""
