"""A model as an MLflow pyfunc folder."""

import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mlflow.pyfunc
import numpy as np
import pandas as pd
from mlflow import MlflowClient
from mlflow.models import ModelSignature
from mlflow.types.schema import AnyType, ColSpec, Schema

from kmhe import sources
from kmhe.errors import notes_hidden
from kmhe.live.columns import output_names, signal_names
from kmhe.live.requests import lab_columns
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import write_model
from kmhe.tracking.serving_hooks import PARAMETERS
from kmhe.tracking.store import as_global_store, experiment_id, run_files

MODEL_FILE = "artifacts/model.kmhe"  # its place in the folder
_SERVED_MODULE = "kmhe.tracking.served"


def served_code() -> str:
    """A hash of all the code that MLflow runs when it serves a model."""
    return sources.digest_of(sources.files_used(_SERVED_MODULE))


def log_model(client: MlflowClient, model: Fitted, name: str) -> str:
    """Store the model with today's code, and return its id."""
    # `mlflow gc` removes the files of deleted runs, so models belong to no run, nor to an experiment that has any.
    experiment = experiment_id(client, f"{name} registered models")
    model_id = client.create_logged_model(experiment, name).model_id
    with _pyfunc_arguments(model) as arguments, as_global_store():
        mlflow.pyfunc.log_model(name=name, model_id=model_id, **arguments)
    return model_id


def replace_code(client: MlflowClient, model: Fitted, run_id: str) -> None:
    """Put today's code into a model that 0.1.0 stored in a run. Its model file stays as it is."""
    with _pyfunc_arguments(model) as arguments, TemporaryDirectory() as scratch:
        folder = Path(scratch, "model")
        mlflow.pyfunc.save_model(str(folder), **arguments)
        shutil.rmtree((folder / MODEL_FILE).parent)
        run_files(client, run_id).log_artifacts(str(folder), "model")


@contextmanager
def _pyfunc_arguments(model: Fitted) -> Iterator[dict[str, Any]]:
    """The arguments of MLflow's `save_model`. They name a temporary file, which lasts as long as the block."""
    means = dict(
        zip(model.columns.measured, np.append(model.scaling.inputs.mean, model.scaling.sensors.mean), strict=True)
    )
    mean_row = [means.get(name, 0.0) for name in signal_names(model)]  # An angle that goes round has no mean.
    no_warnings = warnings.catch_warnings(action="ignore", category=UserWarning)  # MLflow warns about type hints
    with TemporaryDirectory() as scratch, no_warnings, notes_hidden():
        file = Path(scratch, Path(MODEL_FILE).name)
        write_model(model, file)
        yield {
            "python_model": str(Path(__file__).with_name("served.py")),
            "artifacts": {"model": str(file)},
            "code_paths": [str(sources.PACKAGE)],  # kmhe is on no package index, so its source travels with the model
            "pip_requirements": _base_requirements(),
            "signature": _signature(model),
            "input_example": pd.DataFrame([mean_row] * 3, columns=list(signal_names(model))),
        }


def _signature(model: Fitted) -> ModelSignature:
    """It describes the usual request. `serving_hooks.py` keeps MLflow from enforcing it."""
    times = [ColSpec(AnyType(), name, required=False) for name in model.columns.time]
    labs = [ColSpec(AnyType(), name, required=False) for name in lab_columns(model)]
    readings = [ColSpec("double", name) for name in signal_names(model)]
    estimates = [ColSpec("string" if name == "status" else "double", name) for name in output_names(model, ())]
    return ModelSignature(
        inputs=Schema([*readings, *times, *labs]),
        outputs=Schema([*estimates, *times]),
        params=PARAMETERS,
    )


def _base_requirements() -> list[str]:
    """kmhe's dependencies without any extra, pinned to the versions that are installed here."""
    requirements = [line for line in metadata.requires("kmhe") or () if "extra ==" not in line]
    names = [re.split(r"[^\w.-]", line)[0] for line in requirements]
    return [f"{name}=={metadata.version(name)}" for name in names]
