"""Rivals work in standardised units; the scorer works in the plant's."""

from collections.abc import Callable

import numpy as np

from benchmarks.estimators import Starter
from kmhe.arrays import Array
from kmhe.records.record import Scaling

Step = Callable[[Array, Array | None], Array]


def in_plant_units(start: Callable[[Array], Step], scaling: Scaling) -> Starter:
    """The plant's states cannot be negative, and every rival may know that."""

    def started(guess: Array | None) -> Step:
        step = start(np.zeros_like(scaling.states.mean) if guess is None else scaling.states.apply(guess))

        def converted(y: Array, u_prev: Array | None) -> Array:
            x = step(scaling.sensors.apply(y), None if u_prev is None else scaling.inputs.apply(u_prev))
            return np.maximum(scaling.states.undo(x), 0)

        return converted

    return started
