"""The network loop for one paho client. paho's own sends each acknowledgement in a packet of its own, and waits in
`select` before each message. At thousands of messages a second that takes more time than all else."""

import select
import socket
import threading
from contextlib import suppress

import paho.mqtt.client as paho

from kmhe.connect.settings import CONNECT

_MESSAGES_AT_A_TIME = 20  # few, since an estimate that is to go out waits for them
_CORK = getattr(socket, "TCP_CORK", None)  # Linux gathers what is sent while it is set


class Pump(threading.Thread):
    """Make it before the client connects, and start it after.

    Attributes:
        message_count: The client's `on_message` adds to it.
    """

    def __init__(self, client: paho.Client) -> None:
        super().__init__(name="paho", daemon=True)
        self.message_count = 0
        self._client = client
        self._is_stopping = False
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        client.on_socket_register_write = lambda *_: self._ring()

    def run(self) -> None:
        client = self._client
        connection = client.socket()
        assert isinstance(connection, socket.socket)
        with connection, suppress(OSError, ValueError):  # a call that waits for an answer finds that it is broken
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while client.socket() and not self._is_stopping:
                self._wait(connection)
                self._read()
                self._write(connection)
                client.loop_misc()

    def stop(self, seconds: float) -> None:
        """It ends by itself once the client has disconnected. That is given so long."""
        if self.is_alive():
            self.join(seconds)
            self._is_stopping = True
            self._ring()
            self.join(CONNECT.timeout)
        self._bell.close()
        self._ringer.close()

    def _ring(self) -> None:
        with suppress(OSError):
            self._ringer.send(b"!")

    def _wait(self, connection: socket.socket) -> None:
        has_decrypted_bytes = getattr(connection, "pending", int)()
        outgoing = [connection] if self._client.want_write() else []
        readable, _, _ = select.select([connection, self._bell], outgoing, [], 0 if has_decrypted_bytes else 1)
        if self._bell in readable:
            self._bell.recv(4096)

    def _read(self) -> None:
        for _ in range(_MESSAGES_AT_A_TIME):
            count = self.message_count
            self._client.loop_read()
            if self.message_count == count:
                return

    def _write(self, connection: socket.socket) -> None:
        if not (self._client.want_write() and self._client.socket()):
            return
        if _CORK:
            connection.setsockopt(socket.IPPROTO_TCP, _CORK, 1)
        self._client.loop_write()
        if _CORK and self._client.socket():
            connection.setsockopt(socket.IPPROTO_TCP, _CORK, 0)
