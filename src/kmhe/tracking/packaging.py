"""A model as an MLflow pyfunc folder."""

import re
import warnings
from importlib import metadata
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types.schema import AnyType, ColSpec, Schema

from kmhe.live.stream import measured, output_names
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import write_model

MODEL_FILE = "artifacts/model.kmhe"


def package(model: Fitted, scratch: Path) -> Path:
    file, folder, here = scratch / Path(MODEL_FILE).name, scratch / "pyfunc", Path(__file__).parent
    write_model(model, file)
    usual = np.concatenate([model.scaling.inputs.mean, model.scaling.sensors.mean])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # MLflow's advice on type hints
        mlflow.pyfunc.save_model(
            str(folder),
            python_model=str(here / "served.py"),
            artifacts={"model": str(file)},
            # kmhe is on no package index, so its source travels with the model.
            code_paths=[str(here.parent)],
            pip_requirements=_base_requirements(),
            signature=_signature(model),
            input_example=pd.DataFrame([usual] * 3, columns=list(measured(model))),
        )
    return folder


def _signature(model: Fitted) -> ModelSignature:
    times = [ColSpec(AnyType(), name, required=False) for name in model.columns.time]
    *numbers, status = output_names(model, ())
    return ModelSignature(
        Schema([*(ColSpec("double", name) for name in measured(model)), *times]),
        Schema([*(ColSpec("double", name) for name in numbers), ColSpec("string", status), *times]),
    )


def _base_requirements() -> list[str]:
    """Those of kmhe with no extra, as installed here."""
    names = [re.split(r"[^\w.-]", line)[0] for line in metadata.requires("kmhe") or () if "extra ==" not in line]
    return [f"{name}=={metadata.version(name)}" for name in names]
