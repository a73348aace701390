"""The part of the scheduler that sees the newest readings: a Gaussian process's mean over the filter bank.

    φ = clamp(standardised filters),   v = W·φ + b + Σ a_m·k(‖P·φ − c_m‖),   k(r) = (1 + r)·e^(−r)

Each term of the sum has its own projection P, centres c and amplitudes a, and adds to one state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clamp, clear, dot, exp_of_minus, square
from kmhe.mhe.bank import Bank
from kmhe.mhe.tiles import Tiles, multiply


class Readout(NamedTuple):
    bank: Bank
    used: Indices  # the filters that matter
    scale: Array  # rows: their mean, the inverse of their standard deviation, and the low and high of φ
    weights: NDArray[np.float32]  # (outputs + terms·d, used): W, then each P
    bias: Array  # (outputs,)
    centres: Array  # (terms, d, m)
    amplitudes: Array  # (terms, m)
    targets: Indices  # (terms,)

    @property
    def outputs(self) -> int:
        return len(self.bias)

    def check(self, channels: int) -> None:
        """Compiled code does not check its indices, so a stored readout is checked once."""
        bank, (terms, size, count) = self.bank, self.centres.shape
        shapes: dict[str, tuple[np.ndarray, tuple[int, ...]]] = {
            "rates": (bank.rates, (len(bank.start) // 2,)),
            "start": (bank.start, (2 * len(bank.rates), channels)),
            "transition": (bank.transition, (channels, channels)),
            "precision": (bank.precision, (channels, channels)),
            "limits": (bank.limits, (2, channels)),
            "used": (self.used, (self.weights.shape[-1],)),
            "scale": (self.scale, (4, len(self.used))),
            "weights": (self.weights, (self.outputs + terms * size, len(self.used))),
            "bias": (self.bias, (self.outputs,)),
            "amplitudes": (self.amplitudes, (terms, count)),
            "targets": (self.targets, (terms,)),
        }
        for name, (array, shape) in shapes.items():
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"the readout's array {name} has the wrong shape or is not finite")
        within = ((self.used, np.prod(bank.shape)), (self.targets, self.outputs), (np.array([bank.lags - 2]), 1000))
        if not all(((places >= 0) & (places < stop)).all() for places, stop in within):
            raise ValueError("the readout names a filter or a state that is not there")


def no_readout() -> Readout:
    square, none = np.zeros((0, 0)), np.zeros(0, np.int64)
    bank = Bank(2, np.zeros(0), square, square, square, np.zeros((2, 0)))
    return Readout(bank, none, np.zeros((4, 0)), square.astype(np.float32), np.zeros(0), square[None][:0], square, none)


class ReadoutScratch(NamedTuple):
    features: NDArray[np.float32]
    projected: Array
    kernel: Array


def readout_scratch(readout: Readout) -> ReadoutScratch:
    outputs, features = readout.weights.shape
    return ReadoutScratch(np.zeros(features, np.float32), np.zeros(outputs), np.zeros(readout.centres.shape[2]))


@compiled_in_place
def read(readout: Readout, weights: Tiles, filters: Array, scratch: ReadoutScratch, out: Array) -> None:
    """`weights` are the readout's own, tiled."""
    features, projected, kernel = scratch.features, scratch.projected, scratch.kernel
    scale, size = readout.scale, readout.centres.shape[1]
    for i in range(len(features)):
        features[i] = clamp((filters.flat[readout.used[i]] - scale[0, i]) * scale[1, i], scale[2, i], scale[3, i])
    multiply(weights, features, projected)
    for i in range(len(out)):
        out[i] = projected[i] + readout.bias[i]
    for term in range(len(readout.targets)):
        clear(kernel)
        for j in range(size):
            place, centres = projected[len(out) + term * size + j], readout.centres[term, j]
            for m in range(len(kernel)):
                kernel[m] += square(place - centres[m])
        for m in range(len(kernel)):
            distance = min(np.sqrt(kernel[m]), 24.0)
            kernel[m] = (1 + distance) * exp_of_minus(distance)
        out[readout.targets[term]] += dot(kernel, readout.amplitudes[term])
