"""The problem's weights in the two forms that people state them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kmhe.checks import require_positive
from kmhe.mhe.hankel import Gram
from kmhe.mhe.problem import Weights

# The input rows' slack has this variance relative to the record's, in the paper's problem.
_INPUT_SLACK = 1e-6


@dataclass(frozen=True)
class PaperWeights:
    """The weights in the paper's terms; P, Q and R are these multiples of the identity."""

    refuses_readings: ClassVar[bool] = False  # the paper's estimator uses every reading
    weighs_guess: ClassVar[bool] = False  # and gives any guess the weight P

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
class NoiseVariances:
    """The weights as variances relative to the record's, so that they mean the same for any length of record."""

    refuses_readings: ClassVar[bool] = True
    weighs_guess: ClassVar[bool] = True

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


Tuning = PaperWeights | NoiseVariances
