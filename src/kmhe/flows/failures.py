"""Bad input ends a run with its message, and a signal as an interrupt. Prefect would add a traceback."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

from prefect.states import Failed

from kmhe.errors import KmheError
from kmhe.stopping import raise_if_stopped

Arguments = ParamSpec("Arguments")


def fail_without_traceback(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Decorate a flow's or a task's function, so that a `KmheError` becomes the message of a failed run."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        try:
            return function(*arguments, **named)
        except Exception as error:
            raise_if_stopped()
            if isinstance(error, KmheError):
                return Failed(message=str(error))
            raise

    return wrapped
