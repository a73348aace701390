"""One connection to an OPC UA server. asyncua runs in a thread of its own, and each call waits for its answer."""

import asyncio
import logging
import socket
import struct
import threading
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua

from kmhe.connect.client import Broken, Refused
from kmhe.connect.link import NODE_ID
from kmhe.connect.opcua.security import Security
from kmhe.connect.settings import CONNECT
from kmhe.errors import KmheError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_NAMESPACES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))
_SERVER_STATE = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_State))
_BAD_USER = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid", "BadUserSignatureInvalid")
_NEVER = 1e9  # seconds between asyncua's own health checks

# Its log could hold a request with a password. The faults that matter are reported in our own words.
logging.getLogger("asyncua").propagate = False
logging.getLogger("asyncua").addHandler(logging.NullHandler())
logging.getLogger("asyncua").setLevel(logging.CRITICAL)


class ServiceFault(Broken):
    """The server has answered, and refuses a whole request."""


class Session:
    def __init__(self, url: str) -> None:
        self._client = Client(url, timeout=CONNECT.timeout, watchdog_intervall=_NEVER)
        self._client.name = self._client.description = "kmhe"
        self._client.session_timeout = int(1000 * CONNECT.opcua_session_timeout)
        self._client.max_messagesize = CONNECT.max_opcua_message_bytes
        self.services = self._client.uaclient
        self._namespaces: list[str] = []
        self._is_closed = False
        self._lock = threading.Lock()
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda *_: None)  # the call that waits gets the error
        self._thread = threading.Thread(target=self._loop.run_forever, name="asyncua", daemon=True)
        self._thread.start()

    def open(self, security: Security) -> None:
        is_encrypted = self.call(security.prepare(self._client))
        self.call(self._connect(security, is_encrypted))
        self._namespaces = self._read_namespaces()

    def close(self, is_broken: bool) -> None:
        with self._lock:
            self._is_closed = True
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(self._disconnect(is_broken), self._loop).result(CONNECT.timeout)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(CONNECT.timeout)
        if not self._thread.is_alive():
            self._loop.close()

    def call(self, request: Coroutine[Any, Any, Answer]) -> Answer:
        with self._lock:
            if self._is_closed:
                request.close()
                raise Broken("is not connected.")
            future = asyncio.run_coroutine_threadsafe(request, self._loop)
        try:
            return future.result(4 * CONNECT.timeout)  # each request within has a timeout of its own
        except (Broken, KmheError):
            raise
        except ua.UaStatusCodeError as error:
            raise ServiceFault(f"answers {ua.StatusCode(error.code).name}.") from None
        except Exception as error:  # asyncua raises almost any type, even a bare AssertionError
            future.cancel()
            raise Broken(_describe(error)) from None

    def in_parts(
        self, request: Callable[[list[Item]], Coroutine[Any, Any, list[Answer]]], items: Sequence[Item]
    ) -> list[Answer]:
        """An answer for each item."""
        answers: list[Answer] = []
        for start in range(0, len(items), CONNECT.nodes_per_request):
            answers += self.call(request(list(items[start : start + CONNECT.nodes_per_request]))) or []
        if len(answers) != len(items):
            raise Broken("gives too few answers.")
        return answers

    def read(self, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
        return self.in_parts(lambda some: self.services.read_attributes(some, attribute), nodes)

    def ping(self) -> None:
        self.read([_SERVER_STATE], ua.AttributeIds.Value)

    def find(self, address: str) -> ua.NodeId | None:
        """None if the server lacks its namespace."""
        parts = NODE_ID.fullmatch(address)
        assert parts is not None
        if parts["uri"] not in self._namespaces:
            return None
        namespace = self._namespaces.index(parts["uri"])
        kind, _, identifier = parts["identifier"].partition("=")
        if kind == "s":  # asyncua's parser would split a name at its semicolons
            return ua.NodeId(ua.String(identifier), ua.Int16(namespace))
        try:
            return ua.NodeId.from_string(f"ns={namespace};{kind}={identifier}")
        except ua.UaError:
            return None

    def check_namespaces(self) -> None:
        """A new one may be what a tag waits for. One that has moved makes every node id wrong."""
        namespaces = self._read_namespaces()
        if namespaces[: len(self._namespaces)] != self._namespaces:
            raise Broken("has changed its namespaces.")
        self._namespaces = namespaces

    def _read_namespaces(self) -> list[str]:
        (answer,) = self.read([_NAMESPACES], ua.AttributeIds.Value)
        if not (answer.Value and isinstance(answer.Value.Value, list)):
            raise Broken("does not list its namespaces.")
        return answer.Value.Value

    async def _connect(self, security: Security, is_encrypted: bool) -> None:
        try:
            await self._client.connect()
        except (ua.UaError, AssertionError, ConnectionResetError) as error:
            name = ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else ""
            if name in _BAD_USER:
                raise Refused(f"refused the user or the password ({name}). Check opcua.username.") from None
            is_passing = name.startswith(("BadTooMany", "BadServer", "BadShutdown", "BadTimeout"))
            if is_encrypted and not is_passing:
                raise Refused(f"refused the connection. Have it trust {security.certificate_path}.") from None
            raise

    async def _disconnect(self, is_broken: bool) -> None:
        transport = self.services.protocol.transport if self.services.protocol else None
        if not is_broken:
            with suppress(Exception):
                await asyncio.wait_for(self._client.disconnect(), CONNECT.stall)
        if transport:
            with suppress(OSError, AttributeError):  # so that no old write is delivered after a newer one
                no_lingering = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_lingering)
            transport.abort()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=CONNECT.stall)


def _describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
        return "does not answer."
    return "cannot be reached, or has closed the connection."
