"""Where MLflow keeps things: MLFLOW_TRACKING_URI, or else ./mlflow.db and ./mlruns, as a bare `mlflow ui` expects."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request
from sqlalchemy.exc import SQLAlchemyError

from kmhe.errors import KmheError

DATABASE = Path("mlflow.db")
_PROBE_SECONDS = 10
# Without it the UI may open an experiment on its empty page of LLM traces.
_KIND = {"mlflow.experimentKind": "custom_model_development"}
_ARTIFACT_PATHS = {"experiments": "artifact_location", "runs": "artifact_uri", "logged_models": "artifact_location"}


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or _local_uri()


def is_default_store() -> bool:
    return tracking_uri() == _local_uri()


def _local_uri() -> str:
    return f"sqlite:///{DATABASE.resolve().as_posix()}"


def connect() -> MlflowClient:
    """A client of a store that answers."""
    uri = tracking_uri()
    logging.getLogger("mlflow").setLevel(os.environ.get("MLFLOW_LOGGING_LEVEL", "WARNING").upper())
    with explained():
        if uri.startswith(("http://", "https://")):
            http_request(get_default_host_creds(uri), "/health", "GET", max_retries=0, timeout=_PROBE_SECONDS)
        if not is_default_store():
            return MlflowClient(uri)
        # Processes that create the database at the same time crash.
        with FileLock(f"{DATABASE}.lock"):
            client = MlflowClient(uri)
            _follow_move(client.get_experiment("0").artifact_location)
        return client


@contextmanager
def explained() -> Iterator[None]:
    """Turn a store's failure into a message."""
    try:
        yield
    except (MlflowException, SQLAlchemyError, sqlite3.Error, OSError) as error:
        cause = str(error).partition("\n")[0]
        if "Max retries exceeded" in cause or "timeout exception" in cause:
            cause = "it cannot be reached"
        fix = (
            "Check that server, or unset MLFLOW_TRACKING_URI to use ./mlflow.db."
            if os.environ.get("MLFLOW_TRACKING_URI")
            else "Check that file and ./mlruns, or move both away to start afresh."
        )
        raise KmheError(re.sub(r"//[^/@\s]+@", "//", f"MLflow at {tracking_uri()}: {cause}. {fix}")) from None


def experiment_id(client: MlflowClient, name: str) -> str:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        try:
            return client.create_experiment(name, tags=_KIND)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another process was quicker
                raise
            return experiment_id(client, name)
    if experiment.lifecycle_stage == "deleted":  # it keeps its name, but takes no runs
        client.restore_experiment(experiment.experiment_id)
    return experiment.experiment_id


def _follow_move(first_location: str) -> None:
    """MLflow stores absolute artifact paths. After a move or copy of the project, point them at its own ./mlruns."""
    old, new = first_location.removesuffix("0"), f"{Path('mlruns').resolve().as_posix()}/"
    if old == new or not old.endswith("/mlruns/") or "://" in old:
        return
    with closing(sqlite3.connect(DATABASE, timeout=30)) as database, database:
        for table, column in _ARTIFACT_PATHS.items():
            database.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE instr({column}, :old) = 1",
                {"old": old, "new": new},
            )
