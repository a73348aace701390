"""Two ways to state the weights of `problem.py`. The fields of both are keys of params.yaml, under `build`.

    weight               PaperWeights                          NoiseVariances
    P                    lambda_z·p·I                          I / prior
    P for the guess      the same                              I / guess
    Q                    q·I                                   I / state
    R                    r·I                                   I / sensor
    λ_α                  lambda_alpha·noise_bounds             the number of columns of H
    s                    λ_α / (columns·paper_input_slack)     1 / input

With λ_α equal to the number of columns, H·Hᵀ/λ_α is the covariance of the record's windows. Each other weight is then
the inverse of a noise variance in standardised units, and means the same for a record of any length.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kmhe.checks import require_positive
from kmhe.mhe.hankel import Gram
from kmhe.mhe.problem import Weights
from kmhe.mhe.settings import SETTINGS


@dataclass(frozen=True)
class PaperWeights:
    """The weights in the paper's terms, with the values of its case study.

    Attributes:
        horizon: N, the window's length in steps.
        lambda_z: λ_z, a factor on the weight of the prior.
        lambda_alpha: λ_α before it is multiplied by `noise_bounds`. A larger one keeps α, and so the record's noise in
            the estimate, smaller.
        noise_bounds: ε̄_x + ε̄_y + Δ̄_z + Δ̄_y, the bounds on the record's noise and on the lift's error.
        p: The weight of the first state's distance from the prior.
        q: The weight of the states' slack π^z.
        r: The weight of the sensors' slack π^y.
    """

    refuses_readings: ClassVar[bool] = False  # The paper's estimator uses every reading,
    weighs_guess: ClassVar[bool] = False  # and gives any guess the weight P.

    horizon: int = 5
    lambda_z: float = 600.0
    lambda_alpha: float = 1e4
    noise_bounds: float = 0.008
    p: float = 100.0
    q: float = 100.0
    r: float = 1000.0

    def __post_init__(self) -> None:
        require_positive(self)

    def weights(self, gram: Gram) -> Weights:
        alpha = self.lambda_alpha * self.noise_bounds
        prior = self.lambda_z * self.p * np.eye(gram.layout.z)
        return Weights(
            guess=prior,
            prior=prior,
            state=self.q * np.eye(gram.layout.z),
            sensor=self.r * np.eye(gram.layout.y),
            input=alpha / gram.columns / SETTINGS.paper_input_slack,
            alpha=alpha,
        )


@dataclass(frozen=True)
class NoiseVariances:
    """The weights as noise variances, in units in which each column of the record has a variance of 1.

    A larger variance means less trust. The defaults were chosen for `koopman`, whose Hankel states are its own
    estimates and so have no noise. For `linear`, a fit tunes them.

    Attributes:
        horizon: N, the window's length in steps.
        guess: Of the initial guess, which is the prior until the window is full.
        prior: Of the prior from then on, which is the estimate made N steps ago.
        state: Of the states' slack π^z: the noise in the record's lifted states, and the lift's error.
        sensor: Of the sensors' slack π^y: their noise, as far as the record does not already hold it.
        input: Of the slack π^u of u and v.
    """

    refuses_readings: ClassVar[bool] = True  # The sensor checks may leave a reading out.
    weighs_guess: ClassVar[bool] = True  # A guess counts less the worse it agrees with the first readings.

    horizon: int = 1
    guess: float = 100.0
    prior: float = 1e-6
    state: float = 1e-4
    sensor: float = 1e-6
    input: float = 1e-6

    def __post_init__(self) -> None:
        require_positive(self)

    def weights(self, gram: Gram) -> Weights:
        return Weights(
            guess=np.eye(gram.layout.z) / self.guess,
            prior=np.eye(gram.layout.z) / self.prior,
            state=np.eye(gram.layout.z) / self.state,
            sensor=np.eye(gram.layout.y) / self.sensor,
            input=1 / self.input,
            alpha=float(gram.columns),
        )


Tuning = PaperWeights | NoiseVariances
