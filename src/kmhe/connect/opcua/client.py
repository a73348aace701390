"""The OPC UA client, as a connection's thread uses it."""

from collections.abc import Callable, Mapping

from asyncua import ua

from kmhe.connect.board import Board
from kmhe.connect.client import Checked, Client
from kmhe.connect.events import Inbox
from kmhe.connect.models import SERVICE_OUTPUTS
from kmhe.connect.opcua.reader import Reader
from kmhe.connect.opcua.security import Security
from kmhe.connect.opcua.session import Session
from kmhe.connect.opcua.values import to_reading
from kmhe.connect.opcua.writer import SCALARS, Writer, find_type_fault, type_of
from kmhe.connect.outbox import Estimate

_RIGHTS = {"read": 1, "write": 2, "history": 4}  # the bits of a node's access level


class OpcuaClient(Client):
    """
    Args:
        latest_times: As for `Reader.start`.
    """

    protocol = "opcua"

    def __init__(self, board: Board, inbox: Inbox, latest_times: Callable[[], Mapping[str, float]]) -> None:
        link = board.link
        assert link.opcua
        self.server = link.opcua.url
        self._board = board
        self._inbox = inbox
        self._latest_times = latest_times
        self._security = Security(link.opcua, link.folder)
        self._session: Session | None = None

    def open(self) -> None:
        session = self._connect()
        self._writer = Writer(session, self._board, self._board.link.writes_to("opcua"))
        self._reader = Reader(session, self._board, self._inbox)
        self._reader.start(self._latest_times)

    def close(self, is_broken: bool) -> None:
        if self._session:
            self._session.close(is_broken)
        self._session = None

    def probe(self) -> None:
        assert self._session
        self._session.ping()
        self._reader.await_life()

    def tend(self) -> None:
        self._reader.tend()

    def write_estimate(self, estimate: Estimate, is_newest: bool) -> bool:
        return self._writer.write_estimate(estimate, is_newest)

    def show_again(self, estimate: Estimate) -> None:
        self._writer.write_estimate(estimate, is_newest=True)

    def write_heartbeat(self, count: int) -> None:
        self._writer.write_signal("heartbeat", count, str(count))

    def write_alarm(self, text: str) -> None:
        self._writer.write_signal("alarm", bool(text), text)

    def check(self) -> list[Checked]:
        session = self._connect()
        link = self._board.link
        read = [(link.key_of(name), tag.address) for name, tag in link.reads_from("opcua").items()]
        written = [(f"write.{name}", address) for name, address in link.writes_to("opcua").items()]
        return [_check_tag(session, key, address) for key, address in (*read, *written)]

    def _connect(self) -> Session:
        self._session = Session(self.server)
        self._session.open(self._security)
        return self._session


def _check_tag(session: Session, key: str, address: str) -> Checked:
    node = session.find(address)
    if node is None:
        return Checked(key, address, fault="The server lacks that namespace.")
    kind = type_of(session, node)
    if isinstance(kind, str):
        return Checked(key, address, fault=f"The server has no such variable ({kind}).")
    (level,) = session.read([node], ua.AttributeIds.UserAccessLevel)
    bits = (level.Value.Value if level.Value else 0) or 0
    rights = [right for right, bit in _RIGHTS.items() if bits & bit]
    (value,) = session.read([node], ua.AttributeIds.Value)
    reading = to_reading(key, value)
    is_array = bool(value.Value and isinstance(value.Value.Value, list))
    section, _, name = key.partition(".")
    needed = "write" if section == "write" else "read"
    fault = None
    if needed not in rights:
        fault = f"This user may not {needed} it."
    elif is_array:
        fault = "It is an array."
    elif needed == "write":
        fault = find_type_fault(name, kind, is_estimate=name not in SERVICE_OUTPUTS)
    elif reading.fault or kind not in SCALARS:
        fault = "Its value is no number."
    found = "" if reading.fault else f"{reading.value:g} ({reading.quality})"
    return Checked(key, address, kind.name, ", ".join(rights), found, fault or "")
