"""Tracked runs: parameters, metrics and files."""

import hashlib
import re
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.entities import Run as StoredRun
from mlflow.exceptions import MlflowException

from kmhe.errors import KmheError, warn
from kmhe.tracking import liveness
from kmhe.tracking.experiments import experiment_name, project_folder
from kmhe.tracking.naming import project_name
from kmhe.tracking.settings import TRACKING
from kmhe.tracking.store import ARTIFACTS, connect, experiment_id, explain_store_errors, upload

_PLAIN_NAME = re.compile(r"\w[\w.\- ]*(/\w[\w.\- ]*)*")
_LONGEST_NAME = 240  # MLflow takes 250 characters, and `safe_name` may add 9


class Run:
    """One run in MLflow. What is logged waits in a queue until the store has taken it, so an outage loses nothing."""

    def __init__(self, name: str, start: Callable[[MlflowClient], str], outlives_outage: bool) -> None:
        """`start` creates the run in the store and returns its id. It is called once the store answers."""
        self.id = ""  # until then
        self.git_commit = git_commit()
        self._name = name
        self._start = start
        self._outlives_outage = outlives_outage
        self._client: MlflowClient | None = None
        self._queue: deque[Callable[[MlflowClient], object]] = deque()
        self._failed_at: float | None = None

    @property
    def is_stored(self) -> bool:
        """Whether the store has taken all that was logged."""
        return not self._queue

    def describe(self, params: Mapping[str, Any], tags: Mapping[str, str]) -> None:
        """Log parameters and tags."""
        run_params = [Param(safe_name(name), str(value)) for name, value in params.items()]
        run_tags = [RunTag(safe_name(name), str(value)) for name, value in tags.items()]
        self._send(lambda client: client.log_batch(self.id, params=run_params, tags=run_tags))

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0) -> None:
        now = int(1000 * time.time())
        batch = [Metric(safe_name(name), float(value), now, step) for name, value in metrics.items()]
        self._send(lambda client: client.log_batch(self.id, metrics=batch))

    def log_artifact(self, path: str | Path) -> None:
        self._send(lambda client: upload(client, self.id, path))

    def end(self, status: str) -> None:
        """A run that lacks something that was logged does not count as finished."""
        self._queue.append(lambda client: client.set_terminated(self.id, status))
        try:
            self._flush()
        finally:
            if self._queue:
                self._end_incomplete("FAILED" if status == "FINISHED" else status)

    def _end_incomplete(self, status: str) -> None:
        """A store may refuse one request, such as an upload, and take those behind it. The run must not stay open."""
        if self._client and self.id:
            with suppress(KmheError), explain_store_errors():
                self._client.set_terminated(self.id, status)  # first, since it fails at once if the store is down
                for request in list(self._queue)[1:-1]:
                    with suppress(KmheError), explain_store_errors():
                        request(self._client)
        if self._outlives_outage:
            warn(f"The run '{self._name}' is {'incomplete' if self.id else 'not'} in MLflow.")

    def _send(self, request: Callable[[MlflowClient], object]) -> None:
        """Each try takes long while the store is down, so after a failure requests are only queued for a while."""
        self._queue.append(request)
        if self._failed_at is None or time.monotonic() >= self._failed_at + TRACKING.retry_interval:
            self._flush()

    def _flush(self) -> None:
        try:
            with explain_store_errors():
                self._client = self._client or connect()
                self.id = self.id or self._start(self._client)
                while self._queue:
                    self._queue[0](self._client)
                    self._queue.popleft()
        except KmheError as error:
            if not self._outlives_outage:
                raise
            if self._failed_at is None:
                warn(f"{error} '{self._name}' goes on, and is logged if MLflow is back by its end.")
            self._failed_at = time.monotonic()
        else:
            self._failed_at = None


def safe_name(name: str) -> str:
    """A name that MLflow takes. One that had to change ends in a hash, so that `a[1]` and `a(1)` stay apart."""
    if _PLAIN_NAME.fullmatch(name) and len(name) <= _LONGEST_NAME:
        return name
    # A slash is kept, unless it comes first or follows another.
    plain = re.sub(r"[^\w\- /]|(?<![^/])/", "_", name)[:_LONGEST_NAME]
    return f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def git_commit() -> str | None:
    try:
        return subprocess.run(["git", "rev-parse", "HEAD"], capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


@contextmanager
def tracked_run(
    name: str,
    *,
    params: Mapping[str, Any],
    tags: Mapping[str, str],
    experiment: str | None = None,
    key: str | None = None,
    outlives_outage: bool = False,
) -> Iterator[Run]:
    """A run that ends as the block does. With `key`, a hash, an earlier run of that key is continued.

    The experiment is by default the project's own. With `outlives_outage`, a store that fails gives a warning in place
    of an error.
    """
    with ExitStack() as stack:

        def start(client: MlflowClient) -> str:
            _close_abandoned_runs(client)
            run_id = _start_or_resume(client, experiment_id(client, experiment or project_name()), name, key)
            stack.enter_context(liveness.mark_alive(_lock_folder(), run_id))
            return run_id

        run = Run(name, start, outlives_outage)
        origin = {"mlflow.source.git.commit": run.git_commit, "dvc_experiment": experiment_name()}
        origin_tags = {tag: value for tag, value in origin.items() if value}
        try:
            run.describe(params, {**tags, **origin_tags})
            yield run
        except BaseException as error:
            with suppress(KmheError):  # the first error is the one to report
                run.end("FAILED" if isinstance(error, Exception) else "KILLED")
            raise
        run.end("FINISHED")


def _lock_folder() -> Path:
    return project_folder() / ARTIFACTS / ".running"


def _close_abandoned_runs(client: MlflowClient) -> None:
    """Mark as killed the runs that began in this project and whose process is gone. Others are never touched."""
    for run_id in liveness.find_abandoned(_lock_folder()):
        with suppress(MlflowException):  # it belongs to another store, or was deleted
            if client.get_run(run_id).info.status == "RUNNING":
                client.set_terminated(run_id, "KILLED")
        liveness.forget(_lock_folder(), run_id)


def _start_or_resume(client: MlflowClient, experiment: str, name: str, key: str | None) -> str:
    earlier = client.search_runs([experiment], f"tags.key = '{key}'") if key else None
    if earlier:
        client.update_run(earlier[0].info.run_id, "RUNNING")
        return earlier[0].info.run_id
    return client.create_run(experiment, run_name=name, tags={"key": key} if key else {}).info.run_id


def finished_run(experiment: str, tag: str, digest: str) -> StoredRun | None:
    """The newest finished run whose tag has that hash as its value."""
    client = connect()
    with explain_store_errors():
        query = f"tags.{tag} = '{digest}' and attributes.status = 'FINISHED'"
        found = client.search_runs([experiment_id(client, experiment)], query, max_results=1)
    return found[0] if found else None


def is_finished(experiment: str, key: str) -> bool:
    return finished_run(experiment, "key", key) is not None


def tags_of(run_id: str) -> dict[str, str]:
    """A run's tags, or none if there is no such run. A deleted run counts until `mlflow gc` removes it."""
    client = connect()
    with explain_store_errors():
        try:
            return client.get_run(run_id).data.tags if run_id else {}
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return {}
