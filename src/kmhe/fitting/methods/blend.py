"""`blend`: the stacked sum of `memory`'s regressions and `koopman`, as one Hankel estimator.

With r the readout of `memory`, and ζ, ν and D the lifted state, scheduled input and reconstruction of `koopman`:

    x_k = r_k + w ∘ D·ζ_k,      z = [x; ζ],      v_k = [ν_k; r_{k+1}],      w (n_x,) is the weight that r leaves

The sum is again linear in (z, u, v, y), so Hankel matrices of its own estimates span exactly its behaviour.
"""

from dataclasses import replace

import numpy as np

from kmhe.fitting.building import build
from kmhe.fitting.cross_validation import CrossValidation, Learned
from kmhe.fitting.data import Fold
from kmhe.fitting.methods import koopman
from kmhe.fitting.methods.base import Method, held_out_estimates, tested_folds
from kmhe.fitting.methods.memory import Stack, next_rows
from kmhe.fitting.predictors import cross_validate_predictors, stack_predictors
from kmhe.mhe.hankel import Lifted
from kmhe.mhe.lift import Lift
from kmhe.mhe.network import LINEAR, Layer, network_of
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted


class Blend(Method):
    name = "blend"
    restarts = True

    @property
    def section(self) -> str:
        return self.lift_method.section

    @property
    def lift_method(self) -> Method:
        return koopman.METHOD

    def tune(self, cv: CrossValidation) -> Stack:
        network = self.lift_method
        predictors = cross_validate_predictors(cv)
        if network.name not in cv:
            folds = tested_folds(network, cv)
            cv.add(network.name, held_out_estimates(network, cv, folds), folds)
        parts = [*predictors, network.name]
        weights = dict(zip(predictors, cv.weights(parts)[:-1], strict=True))
        return Stack(super().tune(cv), weights, cv.unexplained(cv.stacked(parts)))

    def build(self, fold: Fold, tuning: Stack, learned: Learned) -> Fitted:
        view = fold.in_units(learned.scaling)
        readout, outputs = stack_predictors(view, tuning.weights, tuning.unexplained)
        network_weight = 1 - sum(tuning.weights.values())
        lifted = []
        for episode, zeta, r in zip(view.training(filled=False), learned.trajectories, outputs, strict=True):
            x = r + network_weight * (zeta @ learned.lift.reconstruction.T)
            v = np.hstack([learned.lift.scheduled_inputs(zeta, episode.inputs), next_rows(r)])
            lifted.append(Lifted(episode.sensors, np.hstack([x, zeta]), episode.inputs, v))
        lift = replace(_with_states_first(learned.lift, lifted), readout=readout)
        return build(view.signals, lift, lifted, Details(self.name, tuning.variances, provenance=learned.provenance))


def _with_states_first(network: Lift, lifted: list[Lifted]) -> Lift:
    """The lift for z = [x; ζ]. A guess of x is lifted by least squares, and the scheduler ignores x."""
    states = len(network.reconstruction)
    z = np.concatenate([episode.z for episode in lifted])
    x_and_one = np.column_stack([z[:, :states], np.ones(len(z))])
    lifter = np.linalg.lstsq(x_and_one, z[:, states:], rcond=1e-3)[0]

    layers = network.scheduler.layers.copy()
    layers[0, 0] += states
    weights = np.pad(network.scheduler.weights, (states * layers[0, 1], 0))
    scheduler = network.scheduler._replace(layers=layers, weights=weights)
    reconstruction = np.eye(states, z.shape[1])
    return Lift(network_of([Layer(lifter, LINEAR)]), scheduler, reconstruction, holds_state=True, kronecker=False)


METHOD = Blend()
