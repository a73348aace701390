"""A request to the served model: one table, in which lab results may stand beside the readings.

The serving code of registered models imports `answer` from this module, so neither may be renamed.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.columns import signal_names
from kmhe.live.frames import estimate_frame
from kmhe.live.labs.source import make_labs
from kmhe.online.fitted import Fitted
from kmhe.tables.names import positions_of, quote, quote_names

_REPORTED = "lab_reported"
_PARAMETERS = ("labs", "lab_delay")


def lab_columns(model: Fitted) -> list[str]:
    """The optional columns of a request: the states, and the time at which their results were reported."""
    taken = (*signal_names(model), *model.columns.time)
    return [name for name in (*model.columns.states, _REPORTED) if name not in taken]


def answer(model: Fitted, rows: Any, params: Any) -> pd.DataFrame:
    """Estimate the table's rows. The lab's columns are read only if the parameter `labs` or `lab_delay` is set."""
    uses_labs, delay = _read_parameters(params)
    table = _as_table(rows)
    names = list(table.columns)
    taken = [at for name in (*signal_names(model), *model.columns.time) for at in positions_of(name, names)]
    of_lab = {at for name in lab_columns(model) for at in positions_of(name, names)} - set(taken)
    readings = table.iloc[:, [at for at in range(len(names)) if at not in of_lab]]
    if not uses_labs:
        return estimate_frame(model, readings)
    reported = _REPORTED if positions_of(_REPORTED, names) else None
    return estimate_frame(model, readings, labs=make_labs(table, delay, reported))


def _read_parameters(params: Any) -> tuple[bool, str | None]:
    """Whether to use lab results, and their delay."""
    if not isinstance(params, Mapping):
        raise KmheError('The parameters must have names, as in {"lab_delay": "6h"}.')
    if unknown := [name for name in params if name not in _PARAMETERS]:
        raise KmheError(f"There is no parameter {quote_names(unknown)}. The parameters are {quote_names(_PARAMETERS)}.")
    labs = params.get("labs")
    if labs not in (None, True, False):
        raise KmheError(f"The parameter 'labs' is {quote(labs)}. Give true or false.")
    delay = params.get("lab_delay")
    if delay in (None, ""):
        return bool(labs), None
    return True, str(delay)


def _as_table(rows: Any) -> pd.DataFrame:
    """From a frame, a list of rows by name, columns by name, or one row."""
    if isinstance(rows, Mapping) and not any(map(pd.api.types.is_list_like, rows.values())):
        rows = [rows]
    try:
        table = pd.DataFrame(rows)
    except (ValueError, TypeError):
        raise KmheError("The request holds no table. Send columns by name, all of the same length.") from None
    mixed = table.loc[:, table.dtypes.map(pd.api.types.is_object_dtype).to_numpy(bool)]
    if mixed.map(pd.api.types.is_list_like).any(axis=None):
        raise KmheError("A cell of the request holds a list or an object. Give one number or text in each.")
    table.attrs = {"source": "The request", **getattr(rows, "attrs", {})}
    return table
