"""The project's name, under which MLflow and Prefect keep its models, runs and deployments apart from others'.

It is the key `name` of the file of settings in use, or else that of the project's params.yaml, or else "kmhe".
"""

import os
import re
from pathlib import Path

from kmhe.errors import KmheError
from kmhe.tracking.experiments import project_folder

DEFAULT_NAME = "kmhe"  # of every project that sets none
_LONGEST = 60
_NAME = re.compile(rf"\w[\w-]{{0,{_LONGEST - 1}}}")  # what MLflow and Prefect both take, and needs no quoting

_chosen_name: str | None = None


def project_name() -> str:
    usual_file = project_folder() / "params.yaml"
    return _chosen_name or (_name_in(usual_file) if usual_file.exists() else None) or DEFAULT_NAME


def use_name_of(settings_file: str | os.PathLike[str]) -> None:
    """For the rest of this process, go by the name in that file, if it has one."""
    global _chosen_name
    _chosen_name = _name_in(Path(settings_file))


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise KmheError(f"{name!r} cannot name a project. Use up to {_LONGEST} letters, digits, _ and -, as in line-2.")
    return name


def name_from_folder(folder: Path) -> str:
    words = re.findall(r"\w+", folder.resolve().name)
    return "-".join(words)[:_LONGEST] or "plant"


def _name_in(path: Path) -> str | None:
    from kmhe.storage.settings_file import read_params_file  # `kmhe init` works without a reader of YAML

    name = read_params_file(path).get("name")
    try:
        return None if name is None else check_name(str(name))
    except KmheError as error:
        raise KmheError(f"{path}: name: {error}") from None
