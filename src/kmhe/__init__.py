"""A soft sensor: moving horizon estimation on Hankel matrices in a learned Koopman space.

The names in `__all__` are the whole public interface. Submodules are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from kmhe.errors import KmheError

if TYPE_CHECKING:
    from kmhe.api import fit, load
    from kmhe.model import Estimator, Model
    from kmhe.online.engine import Result

__all__ = ["Estimator", "KmheError", "Model", "Result", "fit", "load"]

# Imported on first use, so that `kmhe --help` waits for neither numba nor pandas.
_HOMES = {
    "Estimator": "model",
    "Result": "online.engine",
    "Model": "model",
    "fit": "api",
    "load": "api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version("kmhe")
    if name not in _HOMES:
        raise AttributeError(f"module 'kmhe' has no attribute {name!r}")
    return getattr(_import_module(f"kmhe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
