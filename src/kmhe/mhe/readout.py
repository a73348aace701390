"""The readout: regressions of the states on the filter bank. It is kmhe's own, not the paper's.

    readout = fall back(g + NARX models) + trees            `fallback.py`, `narx.py` and `forest.py`

g is the posterior mean of Gaussian processes:

    φ = clamp((filters − mean) / std)                       the features
    g = W·φ + b + Σ_m a_m·k(‖P·φ − c_m‖)                    k(r) = (1 + r)·e^(−r)

k is the Matérn kernel with ν = 3/2 (Rasmussen and Williams, Gaussian Processes for Machine Learning, section 4.2), and
P includes its length scales. There can be several such sums, called terms. Each has its own projection P to d
directions, M centres c_m and amplitudes a_m, and adds to one output. For a skewed state a term's sum s is a
logarithm, and it adds f·exp(min(s + wᵀ·φ + intercept, limit)) instead. `kmhe.fitting.gp` fits them.

The outputs are the last entries of v, and the only ones that depend on the newest readings.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices, are_indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import EXP_RANGE, clamp, clear, dot, exp_of_minus, square
from kmhe.mhe.bank import Bank
from kmhe.mhe.fallback import NO_FALLBACK, Fallback, fall_back
from kmhe.mhe.forest import NO_FOREST, Forest, add_forest
from kmhe.mhe.narx import NO_NARX, Narx
from kmhe.mhe.settings import SETTINGS
from kmhe.mhe.tiles import Tiles, multiply

_MEAN, _INVERSE_STD, _LOW, _HIGH = range(4)  # the rows of `Readout.scale`
_INTERCEPT, _LIMIT, _FACTOR = range(3)  # the columns of `Readout.exponentials`


class Readout(NamedTuple):
    bank: Bank
    used: Indices  # (features,) where each feature is in the flattened filters
    scale: Array  # (4, features) the filters' mean and inverse standard deviation, and the low and high of φ
    weights: NDArray[np.float32]  # (outputs + terms·d + n, features) W, each term's P, and each one's w
    bias: Array  # (outputs,) b
    centres: Array  # (terms, d, M) c
    amplitudes: Array  # (terms, M) a
    targets: Indices  # (terms,) the output that each term adds to
    # Releases up to 0.2.0 have none of the rest.
    exponentials: Array = np.zeros((0, 3))  # (n, 3) intercept, limit and f; n is `terms` or 0, and f = 0 is no exp
    narx: Narx = NO_NARX
    fallback: Fallback = NO_FALLBACK
    forest: Forest = NO_FOREST

    @property
    def outputs(self) -> int:
        return len(self.bias)

    def check(self, channels: int) -> None:
        """Compiled code does not check its indices, so a stored readout is checked once."""
        bank = self.bank
        terms, directions, centres = self.centres.shape
        shapes: dict[str, tuple[np.ndarray, tuple[int, ...]]] = {
            "rates": (bank.rates, (len(bank.start) // 2,)),
            "start": (bank.start, (2 * len(bank.rates), channels)),
            "transition": (bank.transition, (channels, channels)),
            "precision": (bank.precision, (channels, channels)),
            "limits": (bank.limits, (2, channels)),
            "used": (self.used, (self.weights.shape[-1],)),
            "scale": (self.scale, (4, len(self.used))),
            "weights": (self.weights, (self.outputs + terms * directions + len(self.exponentials), len(self.used))),
            "bias": (self.bias, (self.outputs,)),
            "amplitudes": (self.amplitudes, (terms, centres)),
            "exponentials": (self.exponentials, (terms if len(self.exponentials) else 0, 3)),
            "targets": (self.targets, (terms,)),
        }
        for name, (array, shape) in shapes.items():
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"the readout's array {name} has the wrong shape or is not finite")
        has_filters = 2 <= bank.lags <= SETTINGS.max_lags and are_indices(self.used, bank.shape[0] * channels)
        if not (has_filters and are_indices(self.targets, self.outputs)):
            raise ValueError("the readout names a filter or a state that is not there")
        self.narx.check(bank, self.outputs)
        self.fallback.check()
        self.forest.check(bank.shape[0] * channels, self.outputs)


def no_readout() -> Readout:
    """A readout with no channels and no outputs."""
    empty = np.zeros((0, 0))
    return Readout(
        bank=Bank(lags=2, rates=np.zeros(0), start=empty, transition=empty, precision=empty, limits=np.zeros((2, 0))),
        used=np.zeros(0, np.int64),
        scale=np.zeros((4, 0)),
        weights=np.zeros((0, 0), np.float32),
        bias=np.zeros(0),
        centres=np.zeros((0, 0, 0)),
        amplitudes=empty,
        targets=np.zeros(0, np.int64),
    )


class ReadoutScratch(NamedTuple):
    features: NDArray[np.float32]  # φ
    projected: Array  # `Readout.weights` times φ
    kernel: Array  # (M,) one term's squared distances, and then k of the distances
    variables: Array  # of the NARX models
    novelty: Array  # (outputs,) as `fallback.py` has it


def readout_scratch(readout: Readout) -> ReadoutScratch:
    projections, features = readout.weights.shape
    return ReadoutScratch(
        features=np.zeros(features, np.float32),
        projected=np.zeros(projections),
        kernel=np.zeros(readout.centres.shape[2]),
        variables=np.zeros(readout.narx.variables(readout.bank.shape[1])),
        novelty=np.zeros(readout.outputs),
    )


@compiled_in_place
def evaluate_readout(
    readout: Readout, weights: Tiles, filters: Array, narx_outputs: Array, scratch: ReadoutScratch, out: Array
) -> None:
    """Write the readout of the bank's `filters` into `out`, (outputs,). `weights` are `readout.weights` as tiles."""
    _posterior_mean(readout, weights, filters, scratch, out)
    narx = readout.narx
    for model in range(len(narx.targets)):
        out[narx.targets[model]] += narx.shares[model] * narx_outputs[model, 0]
    fall_back(readout.fallback, filters, scratch.novelty, out)
    add_forest(readout.forest, filters, out)


@compiled_in_place
def _posterior_mean(readout: Readout, weights: Tiles, filters: Array, scratch: ReadoutScratch, out: Array) -> None:
    features = scratch.features
    scale = readout.scale
    for i in range(len(features)):
        standardised = (filters.flat[readout.used[i]] - scale[_MEAN, i]) * scale[_INVERSE_STD, i]
        features[i] = clamp(standardised, scale[_LOW, i], scale[_HIGH, i])

    projected = scratch.projected
    multiply(weights, features, projected)
    for i in range(len(out)):
        out[i] = projected[i] + readout.bias[i]

    kernel = scratch.kernel
    directions = readout.centres.shape[1]
    exponentials = readout.exponentials
    for term in range(len(readout.targets)):
        clear(kernel)
        for j in range(directions):
            coordinate = projected[len(out) + term * directions + j]
            centres = readout.centres[term, j]
            for m in range(len(kernel)):
                kernel[m] += square(coordinate - centres[m])
        for m in range(len(kernel)):
            distance = min(np.sqrt(kernel[m]), EXP_RANGE)
            kernel[m] = (1 + distance) * exp_of_minus(distance)
        total = dot(kernel, readout.amplitudes[term])
        if len(exponentials) and exponentials[term, _FACTOR]:
            total += projected[len(projected) - len(exponentials) + term] + exponentials[term, _INTERCEPT]
            total = exponentials[term, _FACTOR] * np.exp(min(total, exponentials[term, _LIMIT]))
        out[readout.targets[term]] += total
