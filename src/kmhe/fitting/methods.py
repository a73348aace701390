"""The methods, each as the way from a fold, a lift and weights to a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from kmhe.arrays import Array
from kmhe.fitting.building import build
from kmhe.fitting.data import Fold, View
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.mhe.lift import Lift
from kmhe.mhe.tuning import Tuning
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted
from kmhe.online.provenance import Provenance

LEAD_IN_ROWS = 200


class Learned(NamedTuple):
    lift: Lift
    trajectories: Sequence[Array] = ()  # the lifted states of each training stretch, if not the lift of its states
    provenance: Provenance = Provenance()


@dataclass(frozen=True)
class Method:
    name: str
    closed_loop: bool = False  # its Hankel states are its own estimates, its memory is long, and it has a constant
    searches_weights: bool = False  # on held-out rows

    def view(self, fold: Fold) -> View:
        return fold.uncentred if self.closed_loop else fold.centred

    def tuned(self, folds: Sequence[Fold], tunings: Sequence[Tuning], tie: float = 0.0) -> Tuning:
        """With a search, `tunings` gives the horizons to try."""
        if not self.searches_weights:
            return tunings[0]
        pairs = [(self.view(fold).training(), self.view(fold).testing(LEAD_IN_ROWS)) for fold in folds]
        return tune_linear(pairs, [tuning.horizon for tuning in tunings], tie)

    def model(self, view: View, tuning: Tuning, learned: Learned | None = None) -> Fitted:
        lift, trajectories, provenance = learned or Learned(Lift.identity(len(view.signals.columns.states)))
        episodes = view.training(filled=not trajectories)
        lifted = [lift(episode, z) for episode, z in zip_longest(episodes, trajectories)]
        return build(view.signals, lift, lifted, Details(self.name, tuning, provenance=provenance))


KOOPMAN = Method("koopman", closed_loop=True)
LINEAR = Method("linear", searches_weights=True)
PAPER = Method("paper")
WOLFF = Method("wolff")  # the linear method with the paper's weights, as the paper compares it
METHODS = {method.name: method for method in (KOOPMAN, LINEAR, PAPER, WOLFF)}
