"""What a model says about itself: how it was made, how well it did, and what its readings were like."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kmhe.mhe.tuning import Tuning
from kmhe.online.faults.levels import Level
from kmhe.online.provenance import Provenance
from kmhe.tables.options import ReadingOptions

ByState = Mapping[str, float | None]


@dataclass(frozen=True)
class Validation:
    """Errors against held-out lab values, in plant units. None stands for a state with no such value."""

    armse: float
    rmse: ByState
    rmse_of_mean: ByState
    rmse_of_last: ByState = field(default_factory=dict)  # of holding the last lab value
    std_includes_lab_noise: tuple[str, ...] = ()


@dataclass(frozen=True)
class Mode:
    """A mode of the plant's linear dynamics."""

    rate: float  # the modulus of its eigenvalue
    mostly: str  # the state that takes the largest part in it


@dataclass(frozen=True)
class Detectability:
    """What the sensors cannot see of the states, as `fitting/detectability.py` finds it."""

    hidden_states: tuple[str, ...]
    lasting_modes: int
    unseen_modes: tuple[Mode, ...]


@dataclass(frozen=True)
class Details:
    method: str
    tuning: Tuning
    validation: Validation | None = None
    detectability: Detectability | None = None
    tried: Mapping[str, float] = field(default_factory=dict)  # the held-out ARMSE of each candidate
    notes: tuple[str, ...] = ()
    provenance: Provenance = field(default_factory=Provenance)
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    levels: Mapping[str, Level] | None = None  # by channel; None if no reading is dropped for its level
    tracks_lost_sensors: bool = False  # as `lost_sensors.py` does; models of earlier releases were calibrated without
