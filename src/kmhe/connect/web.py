"""The read-only web server: the page, its data, /health and /metrics."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, generate_latest

from kmhe.connect.board import Board
from kmhe.connect.link import Page, is_loopback
from kmhe.connect.settings import CONNECT
from kmhe.connect.status import Metrics, health, page_data
from kmhe.errors import KmheError
from kmhe.report.live_page import live_page

_JSON = "application/json"
_TEXT = "text/plain; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_MAX_VISITORS = 32  # at a time


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, board: Board) -> None:
        self.board = board
        self.is_private = is_loopback(host)
        self.page = live_page().encode()
        self.registry = CollectorRegistry()
        self.registry.register(Metrics(board))
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._places = threading.BoundedSemaphore(_MAX_VISITORS)
        super().__init__((host, port), _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # without HTTPServer's look-up of this machine's name

    def verify_request(self, *_: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = CONNECT.timeout

    def handle(self) -> None:
        with suppress(OSError):  # the visitor has gone
            super().handle()

    def do_GET(self) -> None:
        self.wfile.write(self._send_head())

    def do_HEAD(self) -> None:
        self._send_head()

    def log_message(self, *_: Any, **__: Any) -> None:
        pass

    def _send_head(self) -> bytes:
        status, kind, body = self._answer()
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        return body

    def _answer(self) -> tuple[HTTPStatus, str, bytes]:
        server = self.server
        if server.is_private and not self._asks_for_this_machine():
            return HTTPStatus.FORBIDDEN, _TEXT, b"This page answers only to localhost.\n"
        match self.path.partition("?")[0]:
            case "/":
                return HTTPStatus.OK, "text/html; charset=utf-8", server.page
            case "/status.json":
                return HTTPStatus.OK, _JSON, json.dumps(page_data(server.board)).encode()
            case "/health":
                report = health(server.board)
                status = HTTPStatus.SERVICE_UNAVAILABLE if report["problems"] else HTTPStatus.OK
                return status, _JSON, json.dumps(report).encode()
            case "/metrics":
                return HTTPStatus.OK, _METRICS, generate_latest(server.registry)
        return HTTPStatus.NOT_FOUND, _TEXT, b"There is /, /health and /metrics.\n"

    def _asks_for_this_machine(self) -> bool:
        """Or else a foreign page could read the plant's data, under a name that it points at loopback."""
        try:
            return is_loopback(urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or "")
        except ValueError:
            return False


@contextmanager
def serve_page(page: Page, board: Board) -> Iterator[str]:
    """Yield its address."""
    server = _bind(page, board)
    threading.Thread(target=server.serve_forever, args=(CONNECT.idle_interval,), name="page", daemon=True).start()
    host = f"[{page.host}]" if ":" in page.host else page.host
    try:
        yield f"http://{host}:{server.server_address[1]}/"
    finally:
        server.shutdown()
        server.server_close()


def _bind(page: Page, board: Board) -> _Server:
    if page.port is None:
        with suppress(OSError, TypeError):
            return _Server(page.host, CONNECT.page_port, board)
    try:
        return _Server(page.host, page.port or 0, board)
    except (OSError, TypeError) as error:
        reason = getattr(error, "strerror", error)
        raise KmheError(f"page: cannot listen on {page.host}, port {page.port} ({reason}). Choose another.") from None
