"""Stage `register`: put a model into MLflow's registry."""

import json

from kmhe.errors import KmheError, warn
from kmhe.files import write_text
from kmhe.pipeline.outputs import CHOSEN, Folders
from kmhe.pipeline.promotion import Decision, enter
from kmhe.pipeline.receipts import write_receipt
from kmhe.pipeline.vetting import LINEAR
from kmhe.storage.model_file import read_model
from kmhe.tracking.experiments import experiment_name
from kmhe.tracking.naming import project_name
from kmhe.tracking.registry import champion_version
from kmhe.tracking.store import connect

# Whoever names a method by hand wants that one, so it may be a little worse than the linear model.
_SLACK_BY_HAND = 0.25


def register(folders: Folders, method: str) -> None:
    if name := experiment_name():
        print(f"An experiment registers nothing. To register this one: dvc exp apply {name} && python -m flows promote")
        write_receipt(folders, "register", done=False)
        return
    try:
        connect()
    except KmheError as error:
        raise KmheError(f"{error} The models are kept in {folders.models}: run again to register.") from None
    decision = _enter(folders, method)
    registered = {"name": project_name(), "version": decision.version}
    write_text(folders.work / "registered.json", json.dumps(registered) + "\n")
    if decision.is_unfit and champion_version() is None:
        if method != LINEAR and folders.model(LINEAR).exists():
            _enter(folders, LINEAR)
        if champion_version() is None:
            warn("There is no champion.")
    write_receipt(folders, "register", done=True)


def _enter(folders: Folders, method: str) -> Decision:
    path = folders.model(method)
    decision = enter(read_model(path), folders, 0.0 if method == CHOSEN else _SLACK_BY_HAND)
    (warn if decision.is_unfit else print)(f"{path} is version {decision.version} of {project_name()}. {decision.text}")
    return decision
