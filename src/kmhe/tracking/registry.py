"""The project's registered model, its versions and its alias `champion`."""

import logging
import re
from dataclasses import replace
from tempfile import TemporaryDirectory

from mlflow import MlflowClient
from mlflow.artifacts import download_artifacts, list_artifacts
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import fingerprint, read_model
from kmhe.tracking.naming import DEFAULT_NAME, project_name
from kmhe.tracking.packaging import MODEL_FILE, log_model, replace_code, served_code
from kmhe.tracking.runs import finished_run
from kmhe.tracking.store import DATABASE, as_global_store, connect, explain_store_errors, is_default_store, tracking_uri

ALIAS = "champion"
CHAMPION = f"models:/{DEFAULT_NAME}@{ALIAS}"  # in a project that sets no name
_HISTORY_TAGS = ("decision", "replaced", "rolled_back")

log = logging.getLogger(__name__)


class LostModel(KmheError):
    """The registry lists a version whose files are gone."""


def champion_uri() -> str:
    return f"models:/{project_name()}@{ALIAS}"


def version_uri(version: str) -> str:
    return f"models:/{project_name()}/{version}"


def register_model(model: Fitted) -> str:
    """The model's version: a new one, unless it is there already, whole and with today's code.

    Such a renewal takes over the history of the model's last version, and the alias if the model has that.
    """
    client = connect()
    name = project_name()
    earlier = _versions_of(model)
    last = earlier[0] if earlier and _is_whole(earlier[0]) else None
    with explain_store_errors():
        if last and "code" not in last.tags and last.run_id:  # 0.1.0 promised one version for a model
            replace_code(client, model, last.run_id)
            client.set_model_version_tag(name, last.version, "code", served_code())
        elif not last or last.tags.get("code") != served_code():
            last = _new_version(client, model, earlier[0] if earlier else None)
        champion = champion_version()
        if champion != str(last.version) and champion in [str(version.version) for version in earlier]:
            client.set_registered_model_alias(name, ALIAS, last.version)
    return str(last.version)


def holds(model: Fitted) -> bool:
    """Whether `register_model` would find nothing to do."""
    versions = _versions_of(model)
    return bool(versions) and versions[0].tags.get("code") == served_code() and _is_whole(versions[0])


def _versions_of(model: Fitted) -> list[ModelVersion]:
    """The newest first."""
    query = f"name = '{project_name()}' and tags.fingerprint = '{fingerprint(model)}'"
    with explain_store_errors():
        found = connect().search_model_versions(query)
    return sorted(found, key=lambda version: -int(version.version))


def _is_whole(version: ModelVersion) -> bool:
    try:
        _download(connect(), version)
    except LostModel:
        return False
    return True


def _new_version(client: MlflowClient, model: Fitted, renewed: ModelVersion | None) -> ModelVersion:
    name = project_name()
    model = _with_training_run(model)
    tags = {"method": model.details.method, "fingerprint": fingerprint(model), "code": served_code()}
    if training_run := model.details.provenance.mlflow_run:
        tags["training_run"] = training_run
    if selection := finished_run(name, "chosen", tags["fingerprint"]):
        tags["selection_run"] = selection.info.run_id
    if renewed:
        tags |= {key: renewed.tags[key] for key in _HISTORY_TAGS if key in renewed.tags}
        tags["renews"] = str(renewed.version)
    model_id = log_model(client, model, name)
    if not client.search_registered_models(f"name = '{name}'"):
        client.create_registered_model(name, description="A soft sensor: inputs and sensors in, states out.")
    with as_global_store():
        return client.create_model_version(name, f"models:/{model_id}", tags=tags, model_id=model_id)


def _with_training_run(model: Fitted) -> Fitted:
    provenance = model.details.provenance
    digest = provenance.lift_sha256
    run = finished_run(project_name(), "lift_sha256", digest) if digest and digest.isalnum() else None
    if run is None:
        return model
    commit = run.data.tags.get("mlflow.source.git.commit")
    seconds = round(run.data.metrics.get("seconds", 0))
    return model.with_details(
        provenance=replace(provenance, mlflow_run=run.info.run_id, git_commit=commit, training_seconds=seconds)
    )


def champion_version() -> str | None:
    with explain_store_errors():
        found = connect().search_registered_models(f"name = '{project_name()}'")
        version = found[0].aliases.get(ALIAS) if found else None
    return version and str(version)


def record_decision(version: str, reason: str) -> None:
    with explain_store_errors():
        connect().set_model_version_tag(project_name(), version, "decision", reason)


def make_champion(version: str, reason: str) -> None:
    client = connect()
    name = project_name()
    before = champion_version()
    record_decision(version, reason)
    with explain_store_errors():
        if before and before != version:
            client.set_model_version_tag(name, version, "replaced", before)
        client.set_registered_model_alias(name, ALIAS, version)


def was_judged(version: str) -> bool:
    return "decision" in _version(connect(), project_name(), "/", version).tags


def was_rolled_back(version: str) -> bool:
    """Whether another version was chosen by hand in its place."""
    return "rolled_back" in _version(connect(), project_name(), "/", version).tags


def use_version(version: str) -> str:
    """Move the alias to `version`, with no comparison. `roll_back` undoes that."""
    _existing_store(champion_uri())
    before = champion_version()
    chosen = roll_back(version)
    if before and before != chosen:
        with explain_store_errors():
            connect().set_model_version_tag(project_name(), chosen, "replaced", before)
    return chosen


def roll_back(version: str | None = None) -> str:
    """Move the alias to `version`, or else to the version that the champion replaced."""
    client = _existing_store(champion_uri())
    name = project_name()
    if version and champion_version() is None:
        _download(client, _version(client, name, "/", version))
        make_champion(version, "Chosen by hand.")
        return version
    champion = _version(client, name, "@", ALIAS)
    wanted = version or champion.tags.get("replaced")
    if not wanted:
        raise KmheError(
            f"The champion, version {champion.version}, replaced no other. Choose one: python -m flows use VERSION"
        )
    target = _version(client, name, "/", wanted)
    current = str(champion.version)
    if str(target.version) != current:
        _download(client, target)  # a version that has lost its files must not become champion
        with explain_store_errors():
            client.set_model_version_tag(name, current, "rolled_back", f"to version {target.version}")
            client.set_registered_model_alias(name, ALIAS, target.version)
            if "rolled_back" in target.tags:
                client.delete_model_version_tag(name, target.version, "rolled_back")
        record_decision(str(target.version), f"Chosen by hand in place of version {current}.")
    return str(target.version)


def load_registered(uri: str) -> Fitted:
    """Read the version's model file and nothing else: none of its code is run."""
    return _download(*_find(uri))


def registered_version(uri: str) -> str:
    """The address of the version that `uri` stands for at present, such as models:/kmhe/3."""
    _, version = _find(uri)
    return f"models:/{version.name}/{version.version}"


def _find(uri: str) -> tuple[MlflowClient, ModelVersion]:
    parts = re.fullmatch(r"models:/([^/@]+)([/@])([^/@]+)/?", uri)
    if not parts:
        raise KmheError(f"{uri}: name an alias or a version, as in {champion_uri()} or {version_uri('1')}.")
    client = _existing_store(uri)
    name, sign, which = parts.groups()
    return client, _version(client, _name_meant(client, name), sign, which)


def _name_meant(client: MlflowClient, name: str) -> str:
    """Scripts from before projects had names ask for `kmhe`. Where no model has that name, they mean the project's."""
    with explain_store_errors():
        if name != DEFAULT_NAME or client.search_registered_models(f"name = '{name}'"):
            return name
    own_name = project_name()
    if own_name != name:
        log.warning(f"No registered model is named {name}, so this project's is used, which is named {own_name}.")
    return own_name


def _download(client: MlflowClient, version: ModelVersion) -> Fitted:
    with explain_store_errors(), TemporaryDirectory() as scratch:
        folder = client.get_model_version_download_uri(version.name, version.version)
        try:
            path = download_artifacts(f"{folder}/{MODEL_FILE}", dst_path=scratch, tracking_uri=tracking_uri())
        except (MlflowException, OSError):
            if _is_listed(folder):
                raise
            raise LostModel(
                f"models:/{version.name}/{version.version}: its files are gone from MLflow. "
                "Register the model again with `python -m flows promote`, or `use` another version."
            ) from None
        return read_model(path)


def _is_listed(folder: str) -> bool:
    """A store that cannot say raises, so that an outage is not taken for a loss."""
    try:
        return bool(list_artifacts(f"{folder}/{MODEL_FILE.rpartition('/')[0]}", tracking_uri=tracking_uri()))
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return False


def _existing_store(uri: str) -> MlflowClient:
    if is_default_store() and not DATABASE.exists():
        raise KmheError(
            f"{uri}: this folder has no {DATABASE}. Run from the project's top folder after `dvc repro`, "
            "or set MLFLOW_TRACKING_URI."
        )
    return connect()


def _version(client: MlflowClient, name: str, sign: str, which: str) -> ModelVersion:
    with explain_store_errors():
        try:
            return (client.get_model_version_by_alias if sign == "@" else client.get_model_version)(name, which)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            raise KmheError(
                f"models:/{name}{sign}{which}: is not in the registry. `dvc repro` registers a model, "
                "and the MLflow UI lists the versions."
            ) from None
