"""Where MLflow keeps things: MLFLOW_TRACKING_URI, or else ./mlflow.db and ./mlruns, as a bare `mlflow ui` expects."""

import logging
import os
import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager, nullcontext, suppress
from pathlib import Path

import mlflow
import requests
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from sqlalchemy.exc import SQLAlchemyError

from kmhe.errors import KmheError
from kmhe.tracking.experiments import in_copy, project_folder

DATABASE, ARTIFACTS = Path("mlflow.db"), Path("mlruns")
_SQLITE, _PROBE_SECONDS = "sqlite:///", 10
_KIND = {"mlflow.experimentKind": "custom_model_development"}
_ARTIFACT_PATHS = {
    "experiments": "artifact_location",
    "runs": "artifact_uri",
    "logged_models": "artifact_location",
    "model_versions": "storage_location",
}


def tracking_uri() -> str:
    uri = os.environ.get("MLFLOW_TRACKING_URI") or _local_uri()
    if in_copy() and uri.startswith(_SQLITE):  # a relative path would be thrown away with the copy
        return f"{_SQLITE}{(project_folder() / uri.removeprefix(_SQLITE)).as_posix()}"
    return uri


def is_default_store() -> bool:
    return tracking_uri() == _local_uri()


def server_address() -> str | None:
    """Without any password, for showing."""
    uri = tracking_uri()
    return _without_password(uri).rstrip("/") if uri.startswith(("http://", "https://")) else None


def _local_uri() -> str:
    return f"{_SQLITE}{(project_folder() / DATABASE).resolve().as_posix()}"


def connect() -> MlflowClient:
    """A client of a store that answers."""
    uri = tracking_uri()
    logging.getLogger("mlflow").setLevel(os.environ.get("MLFLOW_LOGGING_LEVEL", "WARNING").upper())
    # MLflow takes ./mlruns from the current folder.
    with explained(), chdir(project_folder()) if in_copy() else nullcontext():
        if server_address():
            # MLflow would retry for a while. Any answer will do, since certificates and passwords are its business.
            with suppress(requests.exceptions.SSLError):
                requests.get(f"{uri.rstrip('/')}/health", timeout=_PROBE_SECONDS)
        if not is_default_store():
            return MlflowClient(uri)
        # Processes that create the database at the same time crash.
        with FileLock(f"{DATABASE}.lock"):
            client = MlflowClient(uri)
            _follow_move(client.get_experiment("0").artifact_location)
        return client


@contextmanager
def as_global_store() -> Iterator[None]:
    """For those of MLflow's functions that take no client."""
    uri, before = tracking_uri(), os.environ.get("MLFLOW_TRACKING_URI")
    mlflow.set_tracking_uri(uri)
    try:
        yield
    finally:
        mlflow.set_tracking_uri(None)  # type: ignore[arg-type]
        if before:
            os.environ["MLFLOW_TRACKING_URI"] = before


def _without_password(text: str) -> str:
    return re.sub(r"//[^/@\s]+@", "//", text)


@contextmanager
def explained() -> Iterator[None]:
    """Turn a store's failure into a message."""
    try:
        yield
    except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
        cause = str(error).partition("\n")[0]
        if isinstance(error, requests.RequestException) or re.search("Max retries exceeded|timeout exception", cause):
            cause = "it cannot be reached"
        fix = (
            "Check that server, or unset MLFLOW_TRACKING_URI to use ./mlflow.db."
            if os.environ.get("MLFLOW_TRACKING_URI")
            else "Check that file and ./mlruns, or move both away to start afresh."
        )
        raise KmheError(_without_password(f"MLflow at {tracking_uri()}: {cause}. {fix}")) from None


def experiment_id(client: MlflowClient, name: str) -> str:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        try:
            return client.create_experiment(name, tags=_KIND)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another process was quicker
                raise
            return experiment_id(client, name)
    if experiment.lifecycle_stage == "deleted":
        # It keeps its name but takes no runs, and can be renamed only while restored. Its runs stay deleted.
        client.restore_experiment(experiment.experiment_id)
        client.rename_experiment(experiment.experiment_id, f"{name} (deleted {time.time_ns()})")
        client.delete_experiment(experiment.experiment_id)
        return experiment_id(client, name)
    return experiment.experiment_id


def run_files(client: MlflowClient, run_id: str) -> ArtifactRepository:
    """The client's own methods remember a run's folder by its id, which a copy of the project shares."""
    return get_artifact_repository(client.get_run(run_id).info.artifact_uri, tracking_uri=client.tracking_uri)


def _follow_move(first_location: str) -> None:
    """MLflow stores absolute artifact paths. After a move or copy of the project, point them at its own ./mlruns.

    No API changes them, so this writes to MLflow's tables. That is why pyproject.toml caps its version.
    """
    old, new = first_location.removesuffix("0"), f"{ARTIFACTS.resolve().as_posix()}/"
    if old == new or not old.endswith("/mlruns/") or "://" in old:
        return
    with closing(sqlite3.connect(DATABASE, timeout=30)) as database, database:
        for table, column in _ARTIFACT_PATHS.items():
            database.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE instr({column}, :old) = 1",
                {"old": old, "new": new},
            )
