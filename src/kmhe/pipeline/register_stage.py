"""Stage `register`: put a model into MLflow's registry."""

import json

from kmhe.files import write_text
from kmhe.pipeline.outputs import Folders
from kmhe.storage.model_file import read_model
from kmhe.tracking.registry import NAME, champion_version, register_model


def register(folders: Folders, method: str) -> None:
    path = folders.model(method)
    version, champion = register_model(read_model(path)), champion_version()
    write_text(folders.work / "registered.json", json.dumps({"name": NAME, "version": version}) + "\n")
    if version == champion:
        print(f"{path} is version {version} of {NAME}, the champion.")
    else:
        print(f"{path} is version {version} of {NAME}. To try it against version {champion}: python -m flows promote")
