"""The registry of methods. Every module here but `base` is one: it has the method's name, and defines `METHOD`.

Listing them imports none, so that `kmhe --help` stays quick.
"""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING

from kmhe.errors import KmheError

if TYPE_CHECKING:
    from kmhe.fitting.methods.base import Method


def method_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if module.name != "base")


def get_method(name: str) -> "Method":
    if not (isinstance(name, str) and name in method_names()):
        raise KmheError(f"There is no method {name!r}. Choose one of {', '.join(method_names())}.")
    return import_module(f"{__name__}.{name}").METHOD
