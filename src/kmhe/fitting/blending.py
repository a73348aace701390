"""Weigh several predictors of each state, and make one Hankel estimator of their sum.

The readout's regressions enter as scheduled inputs. The sum is then linear in (z, u, v, y), so Hankel matrices of its
own estimates span exactly its behaviour, as those of `koopman` do.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from kmhe.arrays import Array
from kmhe.fitting.building import build
from kmhe.fitting.data import Fold
from kmhe.fitting.gp.hyperparameters import KernelSpec
from kmhe.fitting.gp.regression import readout_of
from kmhe.fitting.methods import Learned
from kmhe.mhe.hankel import Lifted
from kmhe.mhe.lift import Lift
from kmhe.mhe.network import LINEAR, Layer, network_of
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted

MEMORY, BLEND = "memory", "blend"
_DOUBT = 0.5  # Held-out errors are few, so each predictor is taken to have this much error of its own besides.
_LEAST_WEIGHT = 0.08
_BLOCKS, _LEAST_VALUES = 5, 8


def stacking_weights(residuals: Array) -> Array:
    """From held-out residuals (predictors, rows, n_x) to weights (predictors, n_x). A state's add up to 1."""
    weights = np.zeros(residuals.shape[::2])
    for state in range(residuals.shape[2]):
        errors = residuals[:, ~np.isnan(residuals[:, :, state]).any(axis=0), state]
        products = 1e-9 * np.eye(len(errors))
        # Each block has an equal say, so one upset cannot decide. It votes without its mean and by its changes too:
        # a predictor that chases a drift does well on a block between two that it knows, and badly afterwards.
        for block in np.array_split(errors, max(min(_BLOCKS, errors.shape[1] // _LEAST_VALUES), 1), axis=1):
            for votes in (block, block - block.mean(axis=1, keepdims=True), np.diff(block)) if block.size else ():
                products += votes @ votes.T / (np.median((votes**2).sum(axis=1)) + 1e-300)
        root = np.linalg.cholesky(products + _DOUBT * np.diag(products.diagonal()))
        found = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
        weights[:, state] = np.where(found >= _LEAST_WEIGHT * found.sum(), found, 0)
    return weights / weights.sum(axis=0)


def blend(fold: Fold, weights: Mapping[KernelSpec, Array], horizon: int, learned: Learned | None = None) -> Fitted:
    """`learned` is a `koopman` lift, which gets the weight that the priors leave."""
    data, view = fold.data, fold.uncentred
    scale, share, rows = view.own.states, sum(weights.values()), np.flatnonzero(data.usable & ~fold.held)
    terms = [
        (state, by_state[state] / scale.std[state], fold.regression(prior, state))
        for prior, by_state in weights.items()
        for state in np.flatnonzero(by_state).tolist()
    ]
    bias = -share * scale.mean / scale.std
    read = np.tile(bias, (len(data.usable), 1))
    for state, weight, regression in terms:
        read[rows, state] += weight * regression(data.features, rows)

    lifted = []
    for at, (episode, run) in enumerate(zip(view.training(filled=False), fold.stretches, strict=True)):
        z, v = read[run], np.roll(read[run], -1, axis=0)  # An episode's last v is in no window.
        if learned:
            own = learned.lift(episode, learned.trajectories[at])
            z, v = np.hstack([z + (1 - share) * (own.z @ learned.lift.reconstruction.T), own.z]), np.hstack([own.v, v])
        lifted.append(Lifted(episode.sensors, z, episode.inputs, v))
    if learned:
        lift, details = (
            _with_states_first(learned.lift, lifted),
            Details(BLEND, NoiseVariances(horizon), provenance=learned.provenance),
        )
    else:
        # The readings serve only to check each other, and a short record tells less of how they go together.
        sensor = 1e-4 + 0.1 * (horizon + 1) * len(data.signals.columns.sensors) / len(rows)
        lift, details = Lift.identity(len(bias)), Details(MEMORY, NoiseVariances(horizon, prior=1.0, sensor=sensor))
    return build(view.signals, replace(lift, readout=readout_of(data.features, terms, bias)), lifted, details)


def _with_states_first(lift: Lift, lifted: list[Lifted]) -> Lift:
    """For z = [x; the lift's own z]. A guess of x is lifted by regression."""
    states, z = len(lift.reconstruction), np.concatenate([episode.z for episode in lifted])
    lifter = np.linalg.lstsq(np.column_stack([z[:, :states], np.ones(len(z))]), z[:, states:], rcond=1e-3)[0]
    layers, weights = lift.scheduler.layers.copy(), lift.scheduler.weights
    layers[0, 0] += states
    scheduler = lift.scheduler._replace(layers=layers, weights=np.pad(weights, (states * layers[0, 1], 0)))
    return Lift(network_of([Layer(lifter, LINEAR)]), scheduler, np.eye(states, z.shape[1]), True, kronecker=False)
