"""The server's history of several tags, in time order and a page at a time, so that a long gap needs little memory."""

import datetime as dt
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from asyncua import ua

from kmhe.connect.events import Reading
from kmhe.connect.opcua.session import ServiceFault, Session
from kmhe.connect.opcua.values import quality_of, to_reading, unix_time
from kmhe.connect.settings import CONNECT
from kmhe.tables.journal import BAD

_END = dt.datetime(2200, 1, 1, tzinfo=dt.UTC)  # the source's clock may be ahead of this machine's
_PAGE_LIMITS = (20, 1000)
_OVERLAP = 1e-3  # seconds; servers round the start of a request


@dataclass
class History:
    """One tag's."""

    name: str
    node: ua.NodeId
    since: float  # Unix seconds. The value of that very time comes once more, which shows that nothing was missed.
    last: float = -math.inf  # of the values that were fetched
    exists: bool = True
    has_more: bool = True
    fetched: list[tuple[float, Reading]] = field(default_factory=list)


def read_histories(session: Session, histories: list[History]) -> Iterator[list[Reading]]:
    """Up to the present. Calling it again yields what has been added since."""
    fewest, most = _PAGE_LIMITS
    page = min(max(CONNECT.history_readings // max(len(histories), 1), fewest), most)
    for history in histories:
        history.has_more = history.exists
    while any(history.has_more for history in histories):
        for history in histories:
            if history.has_more and not history.fetched:
                _fetch(session, history, page)
        complete_until = min((history.last for history in histories if history.has_more), default=math.inf)
        ready = [entry for history in histories for entry in history.fetched if entry[0] <= complete_until]
        for history in histories:
            history.fetched = [entry for entry in history.fetched if entry[0] > complete_until]
        yield [reading for _, reading in sorted(ready, key=lambda entry: entry[0])]


def _fetch(session: Session, history: History, page: int) -> None:
    """Pages go by time, since a server has few continuation points."""
    start = dt.datetime.fromtimestamp(max(history.since - _OVERLAP, history.last), dt.UTC)
    details = ua.ReadRawModifiedDetails(False, start, _END, page, False)
    node = ua.HistoryReadValueId(history.node)
    request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [node])
    try:
        (result,) = session.call(session.services.history_read(request))
    except (ServiceFault, ValueError):
        result = None
    if result is None or quality_of(result.StatusCode) == BAD:
        history.exists = history.has_more = False
        return
    values = getattr(result.HistoryData, "DataValues", None) or []
    dated = [(unix_time(value) or -math.inf, value) for value in values]
    new = [(unix, value) for unix, value in dated if unix > history.last and unix >= history.since - _OVERLAP]
    history.fetched = [(unix, to_reading(history.name, value)) for unix, value in new]
    history.last = max((unix for unix, _ in new), default=history.last)
    history.has_more = bool(new) and (len(values) >= page or bool(result.ContinuationPoint))
    if result.ContinuationPoint:
        node.ContinuationPoint = result.ContinuationPoint
        request.ReleaseContinuationPoints = True
        with suppress(ServiceFault):
            session.call(session.services.history_read(request))
