"""Bad input ends a run with its message; Prefect would add a traceback."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

from prefect.states import Failed

from kmhe.errors import KmheError

Arguments = ParamSpec("Arguments")


def fail_without_traceback(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Decorate a flow's or a task's function, so that a `KmheError` becomes the message of a failed run."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        try:
            return function(*arguments, **named)
        except KmheError as error:
            return Failed(message=str(error))

    return wrapped
