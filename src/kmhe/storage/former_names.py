"""The classes that a pickled `Estimator` of release 0.2.0 names, where they have since moved.

Such a pickle names `kmhe.model.Estimator` first, and importing that module calls `restore_former_names`.
"""

import sys
from importlib import import_module
from types import ModuleType

from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.bias.correction import BiasModel
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage


class _DroppedCache:
    """Stands in for the cached `constants` of a `Fitted`, which is dropped as it is unpickled."""

    def __new__(cls, *fields: object) -> "_DroppedCache":
        return super().__new__(cls)


_MOVED: dict[str, type] = {
    "kmhe.mhe.tuning.Slacks": NoiseVariances,
    "kmhe.online.context.Constants": _DroppedCache,
    "kmhe.online.lab_correction.Drift": BiasModel,
    "kmhe.online.monitor.Limits": Limits,
    "kmhe.online.outage.Outage": Outage,
    "kmhe.online.parity.Parity": Parity,
    "kmhe.online.uncertainty.Doubts": VarianceInflation,
}


def restore_former_names() -> None:
    """Make each former path importable, in a stand-in for its module if that is gone."""
    for path, moved in _MOVED.items():
        module_name, _, name = path.rpartition(".")
        try:
            module = import_module(module_name)
        except ModuleNotFoundError:
            module = ModuleType(module_name)
            sys.modules[module_name] = module
        setattr(module, name, moved)
