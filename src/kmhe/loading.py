"""Load a model from a file or from the MLflow registry."""

import os

from kmhe.errors import needs_extra
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import read_model


def load_fitted(source: str | os.PathLike[str]) -> Fitted:
    if str(source).startswith("models:/"):
        with needs_extra("tracking", f"Loading {source}"):
            from kmhe.tracking.registry import load_registered
        return load_registered(str(source))
    return read_model(source)
