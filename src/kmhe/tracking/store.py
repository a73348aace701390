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
from kmhe.tracking.experiments import is_experiment_copy, project_folder
from kmhe.tracking.settings import TRACKING

DATABASE = Path("mlflow.db")
ARTIFACTS = Path("mlruns")
_SQLITE = "sqlite:///"
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
# The tables of MLflow's database that hold absolute paths, and the column of each that does.
_ARTIFACT_PATHS = {
    "experiments": "artifact_location",
    "runs": "artifact_uri",
    "logged_models": "artifact_location",
    "model_versions": "storage_location",
}


def tracking_uri() -> str:
    uri = os.environ.get("MLFLOW_TRACKING_URI") or _local_uri()
    if is_experiment_copy() and uri.startswith(_SQLITE):  # a relative path would be thrown away with the copy
        return f"{_SQLITE}{(project_folder() / uri.removeprefix(_SQLITE)).as_posix()}"
    return uri


def is_default_store() -> bool:
    return tracking_uri() == _local_uri()


def server_address() -> str | None:
    """The tracking server's address without any password, for showing. None if the store is not a server."""
    uri = tracking_uri()
    return _without_password(uri).rstrip("/") if uri.startswith(("http://", "https://")) else None


def _local_uri() -> str:
    return f"{_SQLITE}{(project_folder() / DATABASE).resolve().as_posix()}"


def connect() -> MlflowClient:
    """A client of a store that answers."""
    uri = tracking_uri()
    logging.getLogger("mlflow").setLevel(os.environ.get("MLFLOW_LOGGING_LEVEL", "WARNING").upper())
    # MLflow takes ./mlruns from the current folder.
    in_project_folder = chdir(project_folder()) if is_experiment_copy() else nullcontext()
    with explain_store_errors(), in_project_folder:
        if server_address():
            # MLflow would retry for a while. Any answer will do, since certificates and passwords are its business.
            with suppress(requests.exceptions.SSLError):
                requests.get(f"{uri.rstrip('/')}/health", timeout=TRACKING.health_timeout)
        if not is_default_store():
            return MlflowClient(uri)
        # Processes that create the database at the same time crash.
        with FileLock(f"{DATABASE}.lock"):
            client = MlflowClient(uri)
            _mend_artifact_paths(client.get_experiment("0").artifact_location)
        return client


@contextmanager
def as_global_store() -> Iterator[None]:
    """Make this store MLflow's global one during the block, for those of its functions that take no client."""
    users_uri = os.environ.get("MLFLOW_TRACKING_URI")  # set_tracking_uri overwrites it
    mlflow.set_tracking_uri(tracking_uri())
    try:
        yield
    finally:
        mlflow.set_tracking_uri(None)  # type: ignore[arg-type]
        if users_uri:
            os.environ["MLFLOW_TRACKING_URI"] = users_uri


def _without_password(text: str) -> str:
    return re.sub(r"//[^/@\s]+@", "//", text)


@contextmanager
def explain_store_errors() -> Iterator[None]:
    """Turn a failure of the store into a `KmheError` that names the fix."""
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
    """The id of the experiment with that name, which is created if it is missing or was deleted."""
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        try:
            return client.create_experiment(name, tags=_EXPERIMENT_TAGS)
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
    """A run's artifacts. The client's own methods cache their folder by run id, which copies of a project share."""
    return get_artifact_repository(client.get_run(run_id).info.artifact_uri, tracking_uri=client.tracking_uri)


def upload(client: MlflowClient, run_id: str, path: str | Path) -> None:
    files = run_files(client, run_id)
    try:
        files.log_artifact(str(path))
    except Exception as error:  # Each kind of artifact store has errors of its own.
        cause = str(error).partition("\n")[0]
        message = f"MLflow at {tracking_uri()}: {path} cannot be uploaded ({cause}). Check where it keeps artifacts."
        raise KmheError(_without_password(message)) from None


def _mend_artifact_paths(default_experiment_location: str) -> None:
    """MLflow stores absolute artifact paths. After a move or copy of the project, point them at its own ./mlruns.

    No API changes them, so this writes to MLflow's tables. That is why pyproject.toml caps its version.
    """
    old = default_experiment_location.removesuffix("0")  # its folder is named by its id
    new = f"{ARTIFACTS.resolve().as_posix()}/"
    if old == new or not old.endswith("/mlruns/") or "://" in old:
        return
    with closing(sqlite3.connect(DATABASE, timeout=TRACKING.database_timeout)) as database, database:
        for table, column in _ARTIFACT_PATHS.items():
            database.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE instr({column}, :old) = 1",
                {"old": old, "new": new},
            )
