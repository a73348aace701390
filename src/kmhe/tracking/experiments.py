"""What DVC tells a stage about `dvc exp run`, which may work in a throwaway copy of the project."""

import os
from pathlib import Path


def experiment_name() -> str | None:
    """The name of the DVC experiment that this process is part of, if any."""
    return os.environ.get("DVC_EXP_NAME")


def project_folder() -> Path:
    """The current folder, or the project that it is an experiment's copy of."""
    folder = os.environ.get("DVC_ROOT", ".") if experiment_name() else "."
    return Path(folder).resolve()


def is_experiment_copy() -> bool:
    """Whether the current folder is such a copy."""
    return project_folder() != Path().resolve()
