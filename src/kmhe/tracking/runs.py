"""Tracked runs: parameters, metrics and files."""

import hashlib
import re
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

from kmhe.errors import KmheError
from kmhe.tracking.store import connect, experiment_id, explained

_PLAIN_NAME = re.compile(r"\w[\w.\- ]*(/\w[\w.\- ]*)*")
_LONGEST_NAME = 240


@dataclass(frozen=True)
class Run:
    id: str
    git_commit: str | None
    _client: MlflowClient

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0) -> None:
        now = int(1000 * time.time())
        batch = [Metric(safe_name(name), float(value), now, step) for name, value in metrics.items()]
        with explained():
            self._client.log_batch(self.id, metrics=batch)

    def log_artifact(self, path: str | Path) -> None:
        with explained():
            self._client.log_artifact(self.id, str(path))


def safe_name(name: str) -> str:
    """A name that MLflow takes. One that had to change ends in a hash, so that `a[1]` and `a(1)` stay apart."""
    if _PLAIN_NAME.fullmatch(name) and len(name) <= _LONGEST_NAME:
        return name
    plain = re.sub(r"[^\w\- /]|(?<![^/])/", "_", name)[:_LONGEST_NAME]
    return f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def git_commit() -> str | None:
    try:
        return subprocess.run(["git", "rev-parse", "HEAD"], capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


@contextmanager
def tracked_run(
    name: str, *, params: Mapping[str, Any], tags: Mapping[str, str], experiment: str = "kmhe", key: str | None = None
) -> Iterator[Run]:
    """A run that ends as the block does. With `key`, a hash, an earlier run of that key is continued."""
    client, commit = connect(), git_commit()
    tags = {**tags, **({"mlflow.source.git.commit": commit} if commit else {}), **({"key": key} if key else {})}
    with explained():
        run_id = _start(client, experiment_id(client, experiment), name, key)
        client.log_batch(
            run_id,
            params=[Param(safe_name(label), str(value)) for label, value in params.items()],
            tags=[RunTag(safe_name(label), str(value)) for label, value in tags.items()],
        )
    try:
        yield Run(run_id, commit, client)
    except BaseException as error:
        with suppress(KmheError), explained():  # the first error is the one to report
            client.set_terminated(run_id, "FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    with explained():
        client.set_terminated(run_id)


def _start(client: MlflowClient, experiment: str, name: str, key: str | None) -> str:
    # Should such a run be alive after all, it sets its own status when it ends.
    for run in client.search_runs([experiment], "attributes.status = 'RUNNING'"):
        if run.info.run_name == name:
            client.set_terminated(run.info.run_id, "KILLED")
    if key and (earlier := client.search_runs([experiment], f"tags.key = '{key}'")):
        client.update_run(earlier[0].info.run_id, "RUNNING")
        return earlier[0].info.run_id
    return client.create_run(experiment, run_name=name, tags={"key": key} if key else {}).info.run_id


def is_finished(experiment: str, key: str) -> bool:
    client = connect()
    with explained():
        query = f"tags.key = '{key}' and attributes.status = 'FINISHED'"
        return bool(client.search_runs([experiment_id(client, experiment)], query))
