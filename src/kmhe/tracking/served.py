"""The registered model as MLflow runs it. MLflow stores this file with each version, in place of a pickle."""

from typing import Any

import numpy as np
import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

from kmhe.errors import KmheError, notes_hidden
from kmhe.live.requests import answer
from kmhe.model import Model, parts_of
from kmhe.storage.model_file import read_model
from kmhe.tracking.serving_hooks import install_hooks, one_line_error


class SoftSensor(PythonModel):
    """Each request is a table of its own: nothing is kept from one to the next."""

    def load_context(self, context: Any) -> None:
        install_hooks()
        self._model = Model(read_model(context.artifacts["model"]))
        # Compile now: on a busy machine, a first request that had to would run into the server's time limit.
        empty_row = pd.DataFrame(np.nan, index=[0], columns=[*self._model.inputs, *self._model.sensors])
        with notes_hidden():
            self._model.estimate(empty_row)

    def predict(self, context: Any, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        try:
            return answer(parts_of(self._model), model_input, params or {})
        except KmheError as error:
            raise one_line_error(str(error)) from None


set_model(SoftSensor())
