"""Load a model from a file or from the MLflow registry."""

import os

from kmhe.errors import needs_extra
from kmhe.estimation.model import Model
from kmhe.estimation.model_file import read_model


def load(source: str | os.PathLike[str]) -> Model:
    """Load a model file, or a registered model such as `models:/kmhe@champion`."""
    if str(source).startswith("models:/"):
        with needs_extra("tracking", f"Loading {source}"):
            from kmhe.tracking.registry import load_registered
        return load_registered(str(source))
    return read_model(source)
