"""The learned coordinates: the lifter ψ, the scheduler λ and the reconstruction D."""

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
    lifter: Network
    scheduler: Network  # p = λ(z, u)
    reconstruction: Array  # x = D·z
    holds_state: bool  # z = [x; lifter(x)], or else z = lifter(x)
    kronecker: bool  # v = p ⊗ u, or else v = p, which is p ⊗ 1
    readout: Readout = field(default_factory=no_readout)  # its outputs follow in v

    @classmethod
    def identity(cls, states: int) -> Self:
        """z = x and no scheduling: the estimator of Wolff et al."""
        return cls(network_of(), network_of(), np.eye(states), holds_state=True, kronecker=False)

    def lifted_states(self, x: Array) -> Array:
        return np.hstack([x, self.lifter(x)]) if self.holds_state else self.lifter(x)

    def scheduled(self, z: Array, u: Array) -> Array:
        p = self.scheduler(np.hstack([z, u]))
        return (p[:, :, None] * u[:, None, :]).reshape(len(u), -1) if self.kronecker else p

    def __call__(self, episode: Episode, z: Array | None = None) -> Lifted:
        """Lift a standardised episode. `z` replaces the lift of its noisy states. The readout is left to the caller."""
        if z is None:
            z = self.lifted_states(episode.states)
            z[np.isnan(episode.states).any(axis=1)] = np.nan
        return Lifted(episode.sensors, z, episode.inputs, self.scheduled(z, episode.inputs))
