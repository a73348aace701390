"""Assemble a model from a lift, a Hankel record and weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kmhe.checks import require_positive
from kmhe.estimation.hankel import Gram, Lifted, gram_of
from kmhe.estimation.lift import Lift
from kmhe.estimation.model import Calibration, Model
from kmhe.estimation.monitor import ABSURD_MARGIN, no_limits
from kmhe.estimation.problem import Problem, Weights
from kmhe.records.record import Array, Columns, Period, Scaling

# The input rows' slack has this variance relative to the record's, in the paper's problem.
_INPUT_SLACK = 1e-6


@dataclass(frozen=True)
class PaperWeights:
    """The weights in the paper's terms; P, Q and R are these multiples of the identity."""

    horizon: int = 5
    lambda_z: float = 600.0
    lambda_alpha: float = 1e4
    noise_bounds: float = 0.008  # ε̄_x + ε̄_y + Δ̄_z + Δ̄_y
    p: float = 100.0
    q: float = 100.0
    r: float = 1000.0

    def __post_init__(self) -> None:
        require_positive(self)

    def weights(self, gram: Gram) -> Weights:
        z, y, alpha = np.eye(gram.layout.z), np.eye(gram.layout.y), self.lambda_alpha * self.noise_bounds
        prior = self.lambda_z * self.p * z
        return Weights(prior, prior, self.q * z, self.r * y, alpha / gram.columns / _INPUT_SLACK, alpha)


@dataclass(frozen=True)
class Slacks:
    """The weights as variances relative to the record's, so that they mean the same for any length of record."""

    horizon: int = 1
    guess: float = 100.0
    prior: float = 1e-6
    state: float = 1e-4
    sensor: float = 1e-6
    input: float = 1e-6

    def __post_init__(self) -> None:
        require_positive(self)

    def weights(self, gram: Gram) -> Weights:
        z, y = np.eye(gram.layout.z), np.eye(gram.layout.y)
        return Weights(
            z / self.guess, z / self.prior, z / self.state, y / self.sensor, 1 / self.input, float(gram.columns)
        )


Tuning = PaperWeights | Slacks


@dataclass(frozen=True)
class Plant:
    """What every model of one plant shares."""

    columns: Columns
    period: Period | None
    scaling: Scaling
    bounds: Array  # (2, n_x) in plant units

    @classmethod
    def of(cls, model: Model) -> "Plant":
        return cls(model.columns, model.period, model.scaling, model._bounds)


def build(plant: Plant, lift: Lift, lifted: Sequence[Lifted], tuning: Tuning, details: dict[str, Any]) -> Model:
    """A model that estimates. Until `calibrate`, it checks no sensor and its standard deviations mean little."""
    gram = gram_of(lifted, tuning.horizon)
    problem = Problem(gram, tuning.weights(gram), lift.reconstruction, *plant.scaling.states.apply(plant.bounds))
    low = np.fmin.reduce([np.fmin.reduce(episode.z) for episode in lifted])
    high = np.fmax.reduce([np.fmax.reduce(episode.z) for episode in lifted])
    margin, layout = ABSURD_MARGIN * np.maximum(high - low, 1), gram.layout
    calibration = Calibration(
        variance=np.ones(len(plant.columns.states)),
        usual_disagreement=np.full(layout.y, np.inf),
        plausible=np.array([low - margin, high + margin]),
        upset_at=np.inf,
        limits=no_limits(layout.y, layout.u),
    )
    details = details | {"tuning": {"form": type(tuning).__name__, **vars(tuning)}}
    return Model(plant.columns, plant.period, plant.scaling, plant.bounds, lift, problem, calibration, details)
