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

import httpx

from kmhe.errors import KmheError
from kmhe.flows.processes import supervise
from kmhe.flows.settings import HOST, SERVING

HOME = Path(".prefect")  # the local Prefect server's history, and both servers' logs
_PRINT_API_URL = "from prefect.settings import get_current_settings; print(get_current_settings().api.url or '')"


@contextmanager
def prefect_server(port: int | None = None) -> Iterator[str]:
    """Yield the address. Enter before importing prefect. With no port, a local server has no UI or schedules."""
    api_url = os.environ.get("PREFECT_API_URL") or _configured_api_url()
    if api_url:
        _check_prefect(api_url)
        yield api_url.rstrip("/").removesuffix("/api")
        return

    has_ui = port is not None
    port = find_free_port(port, "prefect_port")
    url = f"http://{HOST}:{port}"
    if "PREFECT_HOME" not in os.environ:  # the history stays in the project, and the user's profile still counts
        os.environ.setdefault("PREFECT_PROFILES_PATH", str(Path.home() / ".prefect/profiles.toml"))
        os.environ["PREFECT_HOME"] = str(HOME.resolve())
    os.environ["PREFECT_API_URL"] = f"{url}/api"
    os.environ["PREFECT_UI_URL"] = url if has_ui else ""  # or the log would link to a page that is not there
    env = {"PREFECT_SERVER_UI_ENABLED": str(has_ui), "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": str(has_ui)}
    with _local_server("Prefect", ["prefect", "server", "start"], port, "/api/health", env):
        yield url


@contextmanager
def mlflow_ui(port: int) -> Iterator[None]:
    """Run MLflow's UI on the project's store, unless MLFLOW_TRACKING_URI names a server, which has its own."""
    from kmhe.tracking.store import server_address, tracking_uri

    if server_address():
        yield
        return
    port = find_free_port(port, "mlflow_port")
    env = {"MLFLOW_BACKEND_STORE_URI": tracking_uri(), "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with _local_server("MLflow", ["mlflow", "ui", "--workers", "1"], port, "/health", env):
        yield


def _configured_api_url() -> str:
    """From Prefect's profile or its files of settings. Another process asks, since Prefect reads them only once."""
    done = subprocess.run([sys.executable, "-c", _PRINT_API_URL], capture_output=True, text=True)
    if done.returncode:
        cause = _last_line(done.stderr)
        raise KmheError(f"Prefect cannot read its settings ({cause}). Check them with `prefect config view`.")
    return _last_line(done.stdout)


def _last_line(output: str) -> str:
    return output.strip().rpartition("\n")[2]


def _check_prefect(api_url: str) -> None:
    from prefect import get_client

    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise KmheError(
            f"Prefect at {api_url} cannot be used ({cause}). "
            "Check that server, or unset PREFECT_API_URL, also in Prefect's profile, to use a local one."
        ) from None


@contextmanager
def _local_server(name: str, command: list[str], port: int, health_path: str, env: Mapping[str, str]) -> Iterator[None]:
    """Start `python -m COMMAND`, and enter the block once it answers at `health_path`."""
    HOME.mkdir(exist_ok=True)
    log_file = HOME / f"{name.lower()}.log"
    deadline = time.monotonic() + SERVING.server_start_timeout
    print(f"Starting {name} on this machine.", flush=True)
    with (
        log_file.open("ab") as log,
        supervise(*command, "--host", HOST, "--port", str(port), log=log, **env) as process,
    ):
        while not _is_healthy(port, health_path):
            if process.poll() is not None or time.monotonic() > deadline:
                raise KmheError(f"The {name} server did not start. {log_file} says why.")
            time.sleep(SERVING.health_interval)
        yield


def _is_healthy(port: int, health_path: str) -> bool:
    with closing(HTTPConnection(HOST, port, timeout=SERVING.health_timeout)) as connection:
        try:
            connection.request("GET", health_path)
            return connection.getresponse().status == 200
        except OSError:
            return False


def find_free_port(wanted: int | None, key: str) -> int:
    """The wanted port, or any if none is wanted. `key` names its setting in `schedules`."""
    try:
        with socket.create_server((HOST, wanted or 0)) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise KmheError(f"Port {wanted} cannot be used ({cause}). Free it, or change schedules.{key}.") from None
