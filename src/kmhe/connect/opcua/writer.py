"""Estimates and the service's own signals onto their tags, each in the tag's type.

Many PLCs refuse a value that comes with a time or a quality. Such a tag is *bare*: it gets the newest estimate only,
and one that is not good only if a status tag can say so.
"""

import logging
import math
from typing import NamedTuple, cast

import numpy as np
from asyncua import ua

from kmhe.connect.board import Board
from kmhe.connect.opcua.session import ServiceFault, Session
from kmhe.connect.outbox import STALE, Estimate
from kmhe.tables.journal import BAD, GOOD, UNCERTAIN

Type = ua.VariantType
FLOATS = (Type.Float, Type.Double)
_INTEGERS = {  # the bits that each has for positive numbers
    Type.SByte: 7,
    Type.Byte: 8,
    Type.Int16: 15,
    Type.UInt16: 16,
    Type.Int32: 31,
    Type.UInt32: 32,
    Type.Int64: 63,
    Type.UInt64: 64,
}
SCALARS = (*FLOATS, *_INTEGERS, Type.Boolean, Type.String)
_CODES = {GOOD: ua.StatusCodes.Good, UNCERTAIN: ua.StatusCodes.Uncertain, BAD: ua.StatusCodes.Bad}
_STATUS_NUMBERS = {GOOD: 0, UNCERTAIN: 1, BAD: 2}

log = logging.getLogger(__name__)


class Target(NamedTuple):
    node: ua.NodeId
    type: Type


def type_of(session: Session, node: ua.NodeId) -> Type | str:
    """That of the node's values, or the name of the server's refusal."""
    (declared,) = session.read([node], ua.AttributeIds.DataType)
    if declared.StatusCode and not declared.StatusCode.is_good():
        return declared.StatusCode.name
    data_type = declared.Value.Value if declared.Value else None
    if isinstance(data_type, ua.NodeId) and data_type.NamespaceIndex == 0 and data_type.Identifier in range(1, 22):
        return Type(cast(int, data_type.Identifier))
    (present,) = session.read([node], ua.AttributeIds.Value)  # of a derived or an abstract type
    return present.Value.VariantType if present.Value and present.Value.Value is not None else Type.Double


def find_type_fault(name: str, kind: Type, is_estimate: bool) -> str | None:
    if is_estimate and kind not in FLOATS:
        return f"Its type is {kind.name}. An estimate needs a Float or a Double."
    return None if kind in SCALARS else f"Its type is {kind.name}, which cannot hold the {name}."


class Writer:
    def __init__(self, session: Session, board: Board, addresses: dict[str, str]) -> None:
        self._session = session
        self._board = board
        self._addresses = addresses
        self._targets: dict[str, Target] = {}
        self._bare: set[str] = set()

    def write_estimate(self, estimate: Estimate, is_newest: bool) -> bool:
        """Return whether any tag took it, or none was to. The status is never better than the values beside it."""
        assert self._board.served
        numbers = estimate.outputs(self._board.served.model)
        has_status = "status" not in numbers and "status" in self._addresses
        numbers = {name: number for name, number in numbers.items() if name in self._addresses}
        outcomes = []
        is_told = has_status and estimate.quality != GOOD and self._write_status(estimate, is_newest)
        may_be_bare = is_newest and (estimate.quality == GOOD or is_told or self._is_told_by_mqtt)
        for name, number in numbers.items():
            outcomes.append(self._write_dated(name, number, estimate, may_be_bare and math.isfinite(number)))
        if has_status and estimate.quality == GOOD:
            shown = estimate if all(outcomes) else estimate._replace(status="not-written", quality=BAD)
            self._write_status(shown, is_newest or not all(outcomes))
        return not outcomes or any(outcomes)

    def write_signal(self, name: str, number: int, text: str) -> None:
        if target := self._target(name, is_estimate=False):
            self._write(name, target, ua.DataValue(_to_variant(target.type, number, text), StatusCode=None))

    @property
    def _is_told_by_mqtt(self) -> bool:
        return "status" in self._board.link.writes_to("mqtt") and self._board.is_connected.get("mqtt", False)

    def _write_status(self, estimate: Estimate, is_newest: bool) -> bool:
        target = self._target("status", is_estimate=False)
        if target is None:
            return False
        if not is_newest and estimate.quality == GOOD:  # it has no time by which to see that
            estimate = estimate._replace(status=STALE, quality=UNCERTAIN)
        number = estimate.quality == GOOD if target.type == Type.Boolean else _STATUS_NUMBERS[estimate.quality]
        variant = _to_variant(target.type, number, estimate.status)
        return self._write("status", target, ua.DataValue(variant, StatusCode=None))

    def _write_dated(self, name: str, number: float, estimate: Estimate, may_be_bare: bool) -> bool:
        target = self._target(name, is_estimate=True)
        if target is None:
            return False
        if target.type == Type.Float and abs(number) > np.finfo(np.float32).max:
            number = math.copysign(math.inf, number)
        variant = ua.Variant(float(number), target.type)
        if name not in self._bare:
            is_stale = estimate.status == STALE and estimate.quality != BAD
            code = ua.StatusCodes.UncertainLastUsableValue if is_stale else _CODES[estimate.quality]
            value = ua.DataValue(variant, ua.StatusCode(ua.UInt32(code)), SourceTimestamp=self._date_of(estimate))
            answer = self._ask(target, value)
            if answer != "BadWriteNotSupported":
                return self._report(name, answer)
            self._bare.add(name)
            if "status" not in self._board.link.write:
                log.warning("write.%s: takes no quality, so it only gets good estimates. Add write.status.", name)
        return self._write(name, target, ua.DataValue(variant, StatusCode=None)) if may_be_bare else True

    def _date_of(self, estimate: Estimate) -> ua.DateTime | None:
        assert self._board.served
        return cast(ua.DateTime | None, self._board.served.timescale.to_date(estimate.time))

    def _target(self, name: str, is_estimate: bool) -> Target | None:
        if name in self._targets or name not in self._addresses:
            return self._targets.get(name)
        node = self._session.find(self._addresses[name])
        if node is None:
            self._session.check_namespaces()
        kind = type_of(self._session, node) if node else "it lacks that namespace"
        if isinstance(kind, str) or node is None:
            self._report(name, str(kind))
        elif fault := find_type_fault(name, kind, is_estimate):
            self._board.report(f"write.{name}", fault)
        else:
            self._targets[name] = Target(node, kind)
        return self._targets.get(name)

    def _write(self, name: str, target: Target, value: ua.DataValue) -> bool:
        return self._report(name, self._ask(target, value))

    def _ask(self, target: Target, value: ua.DataValue) -> str | None:
        """The name of the server's refusal, if any."""
        request = self._session.services.write_attributes([target.node], [value])
        try:
            (status,) = self._session.call(request)
        except ServiceFault as fault:
            if "BadWriteNotSupported" not in str(fault):
                raise
            return "BadWriteNotSupported"
        return None if status.is_good() else status.name

    def _report(self, name: str, refusal: str | None) -> bool:
        if refusal:
            self._targets.pop(name, None)  # it may come back with another type
        fault = refusal and f"The server does not take a value for {self._addresses[name]} ({refusal})."
        self._board.report(f"write.{name}", fault)
        return refusal is None


def _to_variant(kind: Type, number: int, text: str) -> ua.Variant:
    """A Boolean gets the lowest bit, so that a count makes it toggle."""
    if kind == Type.String:
        return ua.Variant(text, kind)
    if kind == Type.Boolean:
        return ua.Variant(bool(number % 2), kind)
    if kind in FLOATS:
        return ua.Variant(float(number), kind)
    return ua.Variant(number % 2 ** _INTEGERS[kind], kind)
