"""Let other Python threads run during part of an entry that is `compiled_holding_gil`. That part must not raise."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def release_gil(_: Any) -> Any:
    """Returns what `regain_gil` needs."""
    return types.voidptr(), lambda context, builder, *_: context.get_python_api(builder).save_thread()


@intrinsic
def regain_gil(_: Any, thread: Any) -> Any:
    def write(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        context.get_python_api(builder).restore_thread(arguments[0])
        return context.get_dummy_value()

    return types.none(thread), write
