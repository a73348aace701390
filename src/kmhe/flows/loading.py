"""Find a flow: in the project's own `flows/`, or else among the files that kmhe ships.

A project made by kmhe 0.2.0 has no flow files of its own, so it runs the shipped ones.
"""

from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from types import ModuleType
from typing import Any

from prefect import Flow

from kmhe.errors import KmheError
from kmhe.pipeline.scaffold import template_folder

PROJECT_PACKAGE = "flows"
_MODULE_OF_FLOW = {
    "estimation": "campaigns",
    "sensitivity": "campaigns",
    "promote": "operations",
    "retrain": "operations",
    "live": "operations",
}


def load_flow(name: str) -> Flow[..., Any]:
    module = _load_module(_MODULE_OF_FLOW[name])
    flow = getattr(module, name, None)
    if not isinstance(flow, Flow):
        raise KmheError(f"{module.__file__}: has no flow named {name}. Put it back, or remove the file to use kmhe's.")
    return flow


def entrypoint(name: str) -> str:
    """What a deployment stores to find its flow again. The module that it names calls `load_flow`."""
    return f"kmhe.flows.{_MODULE_OF_FLOW[name]}.{name}"


@cache
def _load_module(name: str) -> ModuleType:
    own_name = f"{PROJECT_PACKAGE}.{name}"
    own_spec = find_spec(PROJECT_PACKAGE) and find_spec(own_name)
    if not own_spec:
        return _load_shipped_module(name)
    try:
        return import_module(own_name)
    except ModuleNotFoundError as error:  # the command would blame kmhe's extra for an import that the user added
        raise KmheError(f"{own_spec.origin}: needs the package '{error.name}'. Install it.") from None


def _load_shipped_module(name: str) -> ModuleType:
    """It is left out of `sys.modules`, so Dask sends its functions to the workers instead of their names."""
    spec = spec_from_file_location(f"shipped_{name}", template_folder() / PROJECT_PACKAGE / f"{name}.py")
    assert spec and spec.loader
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
