"""The user's Prefect and MLflow servers, or else local ones on loopback that end with this process."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import IO

import httpx

from kmhe.errors import KmheError

_HOST, HOME = "127.0.0.1", Path(".prefect")
_START_SECONDS = 300
_PRINT_ADDRESS = "from prefect.settings import get_current_settings; print(get_current_settings().api.url or '')"
_helpers: dict["subprocess.Popen[bytes]", str] = {}


@contextmanager
def supervised(*arguments: str, log: IO[bytes] | None = None, **env: str) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `python -m ARGUMENTS` until the block ends. It is out of reach of Ctrl-C, so that things stop in order."""
    command = [sys.executable, "-m", "kmhe.flows.supervisor", sys.executable, "-m", *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=os.environ | env, start_new_session=True
    ) as process:
        _helpers[process] = arguments[0]
        try:
            yield process
        finally:
            del _helpers[process]
            process.communicate()


def stopped_helper() -> str | None:
    """The module of a supervised process that has ended before its block."""
    return next((module for process, module in _helpers.items() if process.poll() is not None), None)


@contextmanager
def prefect_server(port: int | None = None) -> Iterator[str]:
    """Yield the address. Enter before importing prefect. With no port, a local server has no UI or schedules."""
    if url := os.environ.get("PREFECT_API_URL") or _configured_address():
        _check_prefect(url)
        yield url.rstrip("/").removesuffix("/api")
        return
    chosen, whole = _free(port, "prefect_port"), str(port is not None)
    url = f"http://{_HOST}:{chosen}"
    if "PREFECT_HOME" not in os.environ:  # the history stays in the project, and the user's profile still counts
        os.environ.setdefault("PREFECT_PROFILES_PATH", str(Path.home() / ".prefect/profiles.toml"))
        os.environ["PREFECT_HOME"] = str(HOME.resolve())
    os.environ["PREFECT_API_URL"] = f"{url}/api"
    os.environ["PREFECT_UI_URL"] = url if port else ""  # or the log would link to a page that is not there
    env = {"PREFECT_SERVER_UI_ENABLED": whole, "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": whole}
    with _server("Prefect", ["prefect", "server", "start"], chosen, "/api/health", env):
        yield url


def _configured_address() -> str:
    """From Prefect's profile or its files of settings. Another process asks, since Prefect reads them only once."""
    done = subprocess.run([sys.executable, "-c", _PRINT_ADDRESS], capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise KmheError(f"Prefect cannot read its settings ({cause}). Check them with `prefect config view`.")
    return done.stdout.strip().rpartition("\n")[2]


@contextmanager
def mlflow_ui(port: int) -> Iterator[None]:
    """Unless MLFLOW_TRACKING_URI names a server, which has its own."""
    from kmhe.tracking.store import server_address, tracking_uri

    if server_address():
        yield
        return
    env = {"MLFLOW_BACKEND_STORE_URI": tracking_uri(), "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with _server("MLflow", ["mlflow", "ui", "--workers", "1"], _free(port, "mlflow_port"), "/health", env):
        yield


@contextmanager
def _server(name: str, arguments: list[str], port: int, health: str, env: Mapping[str, str]) -> Iterator[None]:
    HOME.mkdir(exist_ok=True)
    path, deadline = HOME / f"{name.lower()}.log", time.monotonic() + _START_SECONDS
    print(f"Starting {name} on this machine.", flush=True)
    with (
        path.open("ab") as log,
        supervised(*arguments, "--host", _HOST, "--port", str(port), log=log, **env) as process,
    ):
        while not _answers(port, health):
            if process.poll() is not None or time.monotonic() > deadline:
                raise KmheError(f"The {name} server did not start. {path} says why.")
            time.sleep(0.3)
        yield


def _answers(port: int, path: str) -> bool:
    with closing(HTTPConnection(_HOST, port, timeout=10)) as connection:
        try:
            connection.request("GET", path)
            return connection.getresponse().status == 200
        except OSError:
            return False


def _free(port: int | None, key: str) -> int:
    try:
        with socket.create_server((_HOST, port or 0)) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise KmheError(f"Port {port} cannot be used ({cause}). Free it, or change schedules.{key}.") from None


def _check_prefect(url: str) -> None:
    from prefect import get_client

    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise KmheError(
            f"Prefect at {url} cannot be used ({cause}). "
            "Check that server, or unset PREFECT_API_URL, also in Prefect's profile, to use a local one."
        ) from None
