"""The subscription to the tags that are read, for one session."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping

from asyncua import ua

from kmhe.connect.board import Board
from kmhe.connect.client import Broken
from kmhe.connect.events import Delivery, Failed, Inbox, Interrupted, Reading
from kmhe.connect.opcua.history import History, read_histories
from kmhe.connect.opcua.session import Session
from kmhe.connect.opcua.values import quality_of, to_reading
from kmhe.connect.settings import CONNECT
from kmhe.tables.journal import BAD

_GONE = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)
_OVERFLOW = 0x480
_KEEPALIVE_COUNT = 5  # publishing intervals after which a quiet subscription says that it lives

log = logging.getLogger(__name__)


class Reader:
    def __init__(self, session: Session, board: Board, inbox: Inbox) -> None:
        self._session = session
        self._board = board
        self._inbox = inbox
        self._addresses = {name: tag.address for name, tag in board.link.reads_from("opcua").items()}
        self._names = list(self._addresses)  # by handle
        self._subscription = 0
        self._items: dict[str, int] = {}  # the server's ids of the monitored items
        self._heard_of: set[str] = set()
        self._gone: list[str] = []  # by a notification
        self._held: list[Reading] | None = []  # while the history is read
        self._lock = threading.Lock()
        self._sequence_number = 0
        self._is_lost = False
        self._quiet_limit = CONNECT.stall
        self._published = math.inf  # the moment of the subscription's last message
        self._checked = time.monotonic()
        self._next_to_check = 0

    def start(self, latest_times: Callable[[], Mapping[str, float]]) -> None:
        """`latest_times` gives, in Unix seconds, up to when each tag is in the journal."""
        if not self._names:
            return
        self._inbox.put(Interrupted("opcua"))
        histories = self._histories(latest_times())
        self._deliver_histories(histories)
        self._subscribe()
        self._monitor(self._names)
        self._deliver_histories(histories)
        fetched_until = {history.name: history.last for history in histories}
        with self._lock:
            held = self._held or []
            self._held = None
            self._deliver([one for one in held if not _is_before(one, fetched_until.get(one.name, -math.inf))])

    def await_life(self) -> None:
        """A subscription can die while its session still answers."""
        deadline = time.monotonic() + CONNECT.timeout
        while self._is_lost or time.monotonic() - self._published > self._quiet_limit:
            if self._is_lost or time.monotonic() > deadline:
                raise Broken("has lost the subscription.")
            time.sleep(CONNECT.closing_interval)

    def tend(self) -> None:
        """Look for tags that have come back, and at some of the others, since not every server says when one goes."""
        while self._gone:
            self._drop(self._gone.pop())
        if not self._names or time.monotonic() - self._checked < CONNECT.tag_check_interval:
            return
        self._session.check_namespaces()
        names = self._names[self._next_to_check : self._next_to_check + CONNECT.nodes_per_check]
        self._next_to_check = 0 if names[-1] == self._names[-1] else self._next_to_check + len(names)
        nodes = self._find([name for name in names if name in self._items])
        for name, answer in zip(
            nodes, self._session.read(list(nodes.values()), ua.AttributeIds.NodeClass), strict=True
        ):
            if answer.StatusCode and answer.StatusCode.value in _GONE:
                self._drop(name)
        self._monitor([name for name in self._names if name not in self._items])
        self._checked = time.monotonic()

    def _find(self, names: list[str]) -> dict[str, ua.NodeId]:
        nodes = {name: self._session.find(self._addresses[name]) for name in names}
        return {name: node for name, node in nodes.items() if node is not None}

    def _histories(self, latest: Mapping[str, float]) -> list[History]:
        if not latest:  # the stream starts with the first reading
            return []
        newest = max(latest.values())
        nodes = self._find([name for name in self._names if name in self._board.link.read])
        return [History(name, node, latest.get(name, newest)) for name, node in nodes.items()]

    def _deliver_histories(self, histories: list[History]) -> None:
        for readings in read_histories(self._session, histories):
            self._deliver(readings)

    def _subscribe(self) -> None:
        request = ua.CreateSubscriptionParameters()
        request.RequestedPublishingInterval = 1000 * CONNECT.publishing_interval
        request.RequestedMaxKeepAliveCount = _KEEPALIVE_COUNT
        request.RequestedLifetimeCount = int(CONNECT.opcua_session_timeout / CONNECT.publishing_interval)
        request.PublishingEnabled = True
        self._published = time.monotonic()
        revised = self._session.call(self._session.services.create_subscription(request, self._on_message))
        self._subscription = revised.SubscriptionId
        self._quiet_limit = 2 * revised.RevisedMaxKeepAliveCount * revised.RevisedPublishingInterval / 1000

    def _monitor(self, names: list[str]) -> None:
        nodes = self._find(names)
        self._heard_of.difference_update(names)
        results = self._create_items(nodes, with_filter=True)
        unfiltered = {name: nodes[name] for name, result in results.items() if "Filter" in result.StatusCode.name}
        results |= self._create_items(unfiltered, with_filter=False)
        for name in names:
            result = results.get(name)
            fault = None
            if result and result.StatusCode.is_good():
                self._items[name] = result.MonitoredItemId
                self._note_slow_sampling(name, result.RevisedSamplingInterval / 1000)
            else:
                reason = result.StatusCode.name if result else "it lacks that namespace"
                fault = f"The server does not give {self._addresses[name]} ({reason})."
            self._board.report(self._board.link.key_of(name), fault)

    def _note_slow_sampling(self, name: str, seconds: float) -> None:
        served = self._board.served
        if served and name in served.tags and seconds > (served.period_seconds or math.inf):
            log.warning(
                "read.%s: the server samples it only every %g s, less often than the model's period.", name, seconds
            )

    def _create_items(self, nodes: dict[str, ua.NodeId], with_filter: bool) -> dict[str, ua.MonitoredItemCreateResult]:
        items = []
        for name, node in nodes.items():
            item = ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node, ua.AttributeIds.Value), ua.MonitoringMode.Reporting
            )
            asked = item.RequestedParameters
            asked.ClientHandle = self._names.index(name)
            asked.QueueSize = CONNECT.server_queue
            asked.DiscardOldest = True
            if with_filter and name in self._board.link.read:  # a lab's result is not new for a new time alone
                asked.Filter = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp)
            items.append(item)
        services = self._session.services
        results = self._session.in_parts(
            lambda some: services.create_monitored_items(
                ua.CreateMonitoredItemsParameters(self._subscription, ua.TimestampsToReturn.Both, some)
            ),
            items,
        )
        return dict(zip(nodes, results, strict=True))

    def _drop(self, name: str) -> None:
        item = self._items.pop(name, None)
        if item is not None:
            request = ua.DeleteMonitoredItemsParameters(self._subscription, [item])
            self._session.call(self._session.services.delete_monitored_items(request))
            self._deliver([Reading(name, None, math.nan, BAD, fault="belongs to a tag that is gone")])

    def _on_message(self, result: ua.PublishResult) -> None:
        """In asyncua's thread, which would swallow an error."""
        try:
            message = result.NotificationMessage
            if message.NotificationData:
                self._is_lost |= bool(self._sequence_number) and message.SequenceNumber > self._sequence_number + 1
                self._sequence_number = message.SequenceNumber
            for notification in message.NotificationData or ():
                self._is_lost |= isinstance(notification, ua.StatusChangeNotification)
                if isinstance(notification, ua.DataChangeNotification) and not self._is_lost:
                    self._on_changes(notification.MonitoredItems or [])
            self._published = time.monotonic()
        except Exception as error:
            self._inbox.put(Failed(error))

    def _on_changes(self, items: list[ua.MonitoredItemNotification]) -> None:
        link = self._board.link
        readings = []
        for item in items:
            name = self._names[item.ClientHandle]
            code = item.Value.StatusCode.value if item.Value.StatusCode else 0
            if code in _GONE:
                self._gone.append(name)
                continue
            if code & _OVERFLOW == _OVERFLOW and quality_of(item.Value.StatusCode) != BAD:
                log.warning("%s: the server's queue has overflowed, so some readings are lost.", link.key_of(name))
            age = 0.0 if name in link.read else link.labs.age
            readings.append(to_reading(name, item.Value, is_standing=name not in self._heard_of, age=age))
            self._heard_of.add(name)
        # A message lists one tag's values after another's.
        readings.sort(key=lambda one: (not one.is_standing, one.time.unix if one.time else -math.inf))
        with self._lock:
            if self._held is None:
                self._deliver(readings)
            else:
                self._held += readings

    def _deliver(self, readings: list[Reading]) -> None:
        if readings:
            self._inbox.put(Delivery(readings, time.monotonic()))


def _is_before(reading: Reading, unix: float) -> bool:
    return reading.time is not None and reading.time.unix is not None and reading.time.unix < unix
