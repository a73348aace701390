"""The least that a step could take."""

import time

import numpy as np

from kmhe.arrays import Array
from kmhe.online.fitted import Fitted


def floor(model: Fitted, steps: int = 5000) -> Array:
    """The products of the scheduler and the readout, K·θ for the last lifted state, and D·z, by BLAS."""
    window, layers = model.windows.full, model.lift.scheduler.layers
    matrices = [np.ones((outputs, inputs), np.float32) for inputs, outputs, _ in layers]
    matrices += [window.gain[: model.problem.gram.layout.z], model.problem.reconstruction]
    readout = model.lift.readout
    matrices += (
        [readout.weights, *(np.ascontiguousarray(term.T) for term in readout.centres)] if readout.outputs else []
    )
    products = [(m.dot, np.ones(m.shape[1], m.dtype), np.empty(len(m), m.dtype)) for m in matrices]

    seconds = []
    for _ in range(steps + 1):
        began = time.perf_counter()
        for dot, vector, out in products:
            dot(vector, out)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds[1:])  # The first fills the cache.
