"""What DVC tells a stage about `dvc exp run`, which may work in a throwaway copy of the project."""

import os
from pathlib import Path


def experiment_name() -> str | None:
    return os.environ.get("DVC_EXP_NAME")


def project_folder() -> Path:
    """The current folder, or the project that it is an experiment's copy of."""
    return Path(os.environ.get("DVC_ROOT", ".") if experiment_name() else ".").resolve()


def in_copy() -> bool:
    return project_folder() != Path().resolve()
