"""`random_features`: z = [x; ReLU(W·[x; 1])], with a random W."""

from dataclasses import dataclass, replace

import numpy as np

from kmhe.fitting.methods.base import Method
from kmhe.mhe.network import RELU, Layer, network_of


@dataclass(frozen=True)
class Features:
    count: int = 4


class RandomFeatures(Method):
    name = "random_features"
    TrainingSettings = Features

    def train(self, fold, job):
        plain = super().train(fold, job)
        states, count = len(fold.data.spans), job.settings.count
        weights = np.random.default_rng(fold.data.seed).normal(size=(states + 1, count))
        lifter = network_of([Layer(weights, RELU)])
        lift = replace(plain.lift, lifter=lifter, reconstruction=np.eye(states, states + count))
        return plain._replace(lift=lift)


METHOD = RandomFeatures()
