"""The least that a step could take."""

import time

import numpy as np

from kmhe.arrays import Array
from kmhe.online.fitted import Fitted


def floor(model: Fitted, steps: int = 5000) -> Array:
    """The seconds that BLAS takes, in each of `steps` steps, for the products that no step can do without.

    They are those of the scheduler and the readout, K·θ for the last lifted state, and D·z.
    """
    matrices = [np.ones((width, inputs), np.float32) for inputs, width, _ in model.lift.scheduler.layers]
    matrices += [model.windows.full.gain[: model.problem.gram.layout.z], model.problem.reconstruction]
    readout = model.lift.readout
    if readout.outputs:
        matrices.append(readout.weights)
        matrices += [np.ascontiguousarray(centres.T) for centres in readout.centres]
    products = [
        (matrix.dot, np.ones(matrix.shape[1], matrix.dtype), np.empty(len(matrix), matrix.dtype)) for matrix in matrices
    ]

    seconds = []
    for _ in range(steps + 1):
        began = time.perf_counter()
        for dot, vector, out in products:
            dot(vector, out)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds[1:])  # The first fills the cache.
