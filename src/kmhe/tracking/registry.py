"""The registered model `kmhe`, its versions and its alias `champion`."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from mlflow import MlflowClient
from mlflow.artifacts import download_artifacts
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import fingerprint, read_model
from kmhe.tracking.packaging import MODEL_FILE, package
from kmhe.tracking.runs import tracked_run
from kmhe.tracking.store import DATABASE, connect, explained, is_default_store, tracking_uri

NAME, ALIAS = "kmhe", "champion"
CHAMPION = f"models:/{NAME}@{ALIAS}"


def register_model(model: Fitted) -> str:
    """The model's version: a new one, unless it is registered already. With no champion, it becomes that."""
    client = connect()
    with explained():
        same = client.search_model_versions(f"name = '{NAME}' and tags.fingerprint = '{fingerprint(model)}'")
        version = str((same[0] if same else _new_version(client, model)).version)
    if champion_version() is None:
        make_champion(version, "There was no champion.")
    return version


def _new_version(client: MlflowClient, model: Fitted) -> ModelVersion:
    method, provenance = model.details.method, model.details.provenance
    tags = {"method": method, "fingerprint": fingerprint(model)}
    if provenance.mlflow_run:
        tags["training_run"] = provenance.mlflow_run
    with tracked_run(f"register {method}", params={}, tags=tags) as run, TemporaryDirectory() as scratch:
        client.log_artifacts(run.id, str(package(model, Path(scratch))), "model")
    if not client.search_registered_models(f"name = '{NAME}'"):
        client.create_registered_model(NAME, description="A soft sensor: inputs and sensors in, states out.")
    return client.create_model_version(NAME, f"runs:/{run.id}/model", run.id, tags=tags)


def champion_version() -> str | None:
    with explained():
        found = connect().search_registered_models(f"name = '{NAME}'")
        version = found[0].aliases.get(ALIAS) if found else None
    return version and str(version)


def record_decision(version: str, reason: str) -> None:
    with explained():
        connect().set_model_version_tag(NAME, version, "decision", reason)


def make_champion(version: str, reason: str) -> None:
    client, before = connect(), champion_version()
    record_decision(version, reason)
    with explained():
        if before and before != version:
            client.set_model_version_tag(NAME, version, "replaced", before)
        client.set_registered_model_alias(NAME, ALIAS, version)


def was_rolled_back(version: str) -> bool:
    return "rolled_back" in _version(connect(), NAME, "/", version).tags


def roll_back(version: str | None = None) -> str:
    """Move the alias to `version`, or else to the version that the champion replaced."""
    client = _existing_store(CHAMPION)
    champion = _version(client, NAME, "@", ALIAS)
    wanted = version or champion.tags.get("replaced")
    if not wanted:
        raise KmheError(f"The champion, version {champion.version}, replaced no other. Name the version to go to.")
    target, current = _version(client, NAME, "/", wanted), str(champion.version)
    if str(target.version) != current:
        with explained():
            client.set_model_version_tag(NAME, current, "rolled_back", f"to version {target.version}")
            client.set_registered_model_alias(NAME, ALIAS, target.version)
            if "rolled_back" in target.tags:
                client.delete_model_version_tag(NAME, target.version, "rolled_back")
        record_decision(str(target.version), f"Chosen by hand in place of version {current}.")
    return str(target.version)


def load_registered(uri: str) -> Fitted:
    """Read the version's model file and nothing else: none of its code is run."""
    parts = re.fullmatch(r"models:/([^/@]+)([/@])([^/@]+)/?", uri)
    if not parts:
        raise KmheError(f"{uri}: name an alias or a version, as in {CHAMPION} or models:/{NAME}/1.")
    client = _existing_store(uri)
    version = _version(client, *parts.groups())
    with explained(), TemporaryDirectory() as scratch:
        folder = client.get_model_version_download_uri(version.name, version.version)
        return read_model(download_artifacts(f"{folder}/{MODEL_FILE}", dst_path=scratch, tracking_uri=tracking_uri()))


def _existing_store(uri: str) -> MlflowClient:
    if is_default_store() and not DATABASE.exists():
        raise KmheError(
            f"{uri}: this folder has no {DATABASE}. Run from the project's top folder after `make run`, "
            "or set MLFLOW_TRACKING_URI."
        )
    return connect()


def _version(client: MlflowClient, name: str, sign: str, which: str) -> ModelVersion:
    with explained():
        try:
            return (client.get_model_version_by_alias if sign == "@" else client.get_model_version)(name, which)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            raise KmheError(
                f"models:/{name}{sign}{which}: is not in the registry. `make run` registers a model, "
                "and the MLflow UI lists the versions."
            ) from None
