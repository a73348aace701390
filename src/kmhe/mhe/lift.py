"""The lift: coordinates in which the plant is linear. It is the paper's Koopman surrogate,

    z_k = ψ(x_k)                 the lifter
    p_k = λ_σ(z_k, u_k)          the scheduler
    v_k = p_k ⊗ u_k              the scheduled input
    x_k = D·z_k                  the reconstruction

in which z_{k+1} = A·z_k + B_0·u_k + B̃·v_k, and y_k is linear in z_k. Those matrices are never identified: the Hankel
matrix of a lifted record stands in for them. The two switches of `Lift` and its readout are kmhe's own.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.hankel import Lifted
from kmhe.mhe.network import Network, network_of
from kmhe.mhe.readout import Readout, no_readout
from kmhe.records.record import Episode


@dataclass(frozen=True)
class Lift:
    lifter: Network  # ψ, or the part of it that follows x
    scheduler: Network  # λ_σ
    reconstruction: Array  # D, (n_x, n_z)
    holds_state: bool  # z = [x; lifter(x)], or else z = lifter(x)
    kronecker: bool  # v = p ⊗ u, or else v = p, which is p ⊗ 1
    readout: Readout = field(default_factory=no_readout)  # Its outputs are the last entries of v.

    @classmethod
    def identity(cls, states: int) -> Self:
        """z = x and no scheduling: the linear estimator of Wolff et al. (2024)."""
        return cls(network_of(), network_of(), np.eye(states), holds_state=True, kronecker=False)

    def lifted_states(self, x: Array) -> Array:
        """z, (T, n_z), from x, (T, n_x)."""
        return np.hstack([x, self.lifter(x)]) if self.holds_state else self.lifter(x)

    def scheduled_inputs(self, z: Array, u: Array) -> Array:
        """v without the readout's entries, from z, (T, n_z), and u, (T, n_u)."""
        p = self.scheduler(np.hstack([z, u]))
        return (p[:, :, None] * u[:, None, :]).reshape(len(u), -1) if self.kronecker else p

    def __call__(self, episode: Episode, z: Array | None = None) -> Lifted:
        """Lift a standardised episode. `z` replaces the lift of its noisy states. The readout is left to the caller."""
        if z is None:
            z = self.lifted_states(episode.states)
            z[np.isnan(episode.states).any(axis=1)] = np.nan
        return Lifted(episode.sensors, z, episode.inputs, self.scheduled_inputs(z, episode.inputs))
