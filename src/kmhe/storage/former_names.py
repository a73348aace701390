"""The classes that a pickled `Estimator` of release 0.2.0 names, where they have since moved.

Such a pickle names `kmhe.model.Estimator` first, and importing that module calls `restore_former_names`.
"""

import sys
from types import ModuleType

from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.bias.correction import BiasModel
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage

_MOVED: dict[str, type] = {
    "kmhe.mhe.tuning.Slacks": NoiseVariances,
    "kmhe.online.lab_correction.Drift": BiasModel,
    "kmhe.online.monitor.Limits": Limits,
    "kmhe.online.outage.Outage": Outage,
    "kmhe.online.parity.Parity": Parity,
    "kmhe.online.uncertainty.Doubts": VarianceInflation,
}


def restore_former_names() -> None:
    for path, moved in _MOVED.items():
        module_name, _, name = path.rpartition(".")
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
        setattr(module, name, moved)
