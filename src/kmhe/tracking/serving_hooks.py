"""Let a request reach kmhe's model as it was sent, and its error reach the caller as one line.

MLflow checks a request against the signature before the model sees it: it drops unknown parameters and columns, and
refuses names in another case and words such as `Bad`. It also puts the whole request into every error. It has no
setting for any of that, so two of its functions are wrapped here. Other models in the same process are passed through.
pyproject.toml caps MLflow's version, and a registered model pins it.
"""

import json
import sys
from collections.abc import Callable
from functools import cache, wraps
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mlflow.pyfunc
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.types.schema import ParamSchema, ParamSpec

from kmhe.errors import KmheError
from kmhe.tables.names import quote_names
from kmhe.tables.reading import read_table

PARAMETERS = ParamSchema([ParamSpec("labs", "boolean", False), ParamSpec("lab_delay", "string", "")])
_TABLE_KEYS = ("dataframe_split", "dataframe_records", "instances", "inputs")
_FORM = 'Send {"dataframe_split": {"columns": [...], "data": [[...], ...]}}, with any parameters under "params".'
_LONGEST_ERROR = 600  # characters


@cache
def install_hooks() -> None:
    pyfunc: Any = mlflow.pyfunc
    pyfunc._validate_prediction_input = _unchecked(pyfunc._validate_prediction_input)  # noqa: SLF001
    server: Any = sys.modules.get("mlflow.pyfunc.scoring_server")  # imported by a server before it loads the model
    if server:
        server.invocations = _in_kmhes_words(server.invocations, server)


def one_line_error(message: str) -> MlflowException:
    """It is answered with status 400."""
    line = " ".join(message.split())
    if len(line) > _LONGEST_ERROR:
        line = f"{line[: _LONGEST_ERROR // 2]} … {line[-_LONGEST_ERROR // 2 :]}"
    return MlflowException.invalid_parameter_value(line)


def _unchecked(validate: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(validate)
    def wrapped(data: Any, params: Any, input_schema: Any, params_schema: Any, *more: Any, **named: Any) -> Any:
        if params_schema == PARAMETERS:
            return data, params
        return validate(data, params, input_schema, params_schema, *more, **named)

    return wrapped


def _in_kmhes_words(invocations: Callable[..., Any], server: Any) -> Callable[..., Any]:
    @wraps(invocations)
    def wrapped(body: bytes | str, content_type: str | None, model: Any, input_schema: Any) -> Any:
        kind = (content_type or "").partition(";")[0].strip()
        if model.metadata.get_params_schema() != PARAMETERS or kind not in server.CONTENT_TYPES:
            return invocations(body, content_type or "", model, input_schema)
        try:
            table, params = _read_json(body, server) if kind == "application/json" else (_read_file(body), None)
        except KmheError as error:
            raise one_line_error(str(error)) from None
        reply = StringIO()
        server.predictions_to_json(model.predict(table, params=params), reply)
        return server.InvocationsResponse(reply.getvalue(), 200, "application/json")

    return wrapped


def _read_file(body: bytes | str) -> pd.DataFrame:
    """CSV or Parquet, as the command line reads it."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "request")
        path.write_bytes(body.encode() if isinstance(body, str) else body)
        try:
            table = read_table(path)
        except KmheError as error:
            raise KmheError(str(error).replace(str(path), "The request")) from None
    table.attrs["source"] = "The request"
    return table


def _read_json(body: bytes | str, server: Any) -> tuple[Any, Any]:
    """The table and the parameters."""
    try:
        request = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise KmheError(f"The request is not valid JSON ({error}). {_FORM}") from None
    if not isinstance(request, dict):
        raise KmheError(f"The request is no JSON object. {_FORM}")
    params = request.pop("params", None)
    if unknown := [key for key in request if key not in _TABLE_KEYS]:
        raise KmheError(f"The request has the unknown key {quote_names(unknown)}. {_FORM}")
    if len(request) != 1:
        raise KmheError(f"The request must hold one table. {_FORM}")
    ((key, rows),) = request.items()
    if key in ("instances", "inputs"):  # MLflow would make arrays of one type of them
        return rows, params
    try:
        return server.infer_and_parse_data(request), params
    except (MlflowException, ValueError, TypeError):
        raise KmheError(f"The request's {key} is no table with a cell for each column in each row. {_FORM}") from None
