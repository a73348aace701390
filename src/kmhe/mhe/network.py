"""Trained dense networks, evaluated by compiled code so that estimating needs no torch.

    h_0 = clamp(input, −limit, limit)        h_{l+1} = f_l([h_l, 1]·W_l)

W_l is (inputs + 1, width), with the bias as its last row. With σ(a) = 1 / (1 + e^(−a)), the activation f_l is one of

    LINEAR   a
    RELU     max(a, 0)
    SILU     a·σ(a)
    GLU      a·σ(g), where a and g are the two halves of the layer's width (Dauphin et al. 2017)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.mhe.algebra import EXP_RANGE, clamp, copy, exp_of_minus
from kmhe.mhe.tiles import Tiles, multiply, multiply_sparse, tile_count, to_tiles

LINEAR, RELU, SILU, GLU = range(4)  # Model files hold these codes.
_INPUTS, _WIDTH, _ACTIVATION = range(3)  # the columns of `Network.layers`


class Layer(NamedTuple):
    weight: np.ndarray  # W_l
    activation: int


class TiledNetwork(NamedTuple):
    """A `Network` as compiled code takes it."""

    weights: Tiles  # each W_lᵀ in turn
    layers: NDArray[np.int64]
    limit: float


class NetworkScratch(NamedTuple):
    values: NDArray[np.floating]  # h_l: the input at first, and the output in the end
    sums: NDArray[np.floating]  # [h_l, 1]·W_l
    nonzero: Indices  # for `multiply_sparse`


class Network(NamedTuple):
    """With no layers it has no outputs."""

    weights: NDArray[np.float32]  # each W_l in turn, flattened
    layers: NDArray[np.int64]  # (layers, 3) the inputs, the width and the activation of each
    limit: float  # on the inputs, which bounds the outputs too

    @property
    def outputs(self) -> int:
        if not len(self.layers):
            return 0
        _, width, activation = self.layers[-1]
        return _layer_outputs(width, activation)

    def scratch(self, precision: type[np.floating] = np.float64) -> NetworkScratch:
        size = self.layers[:, [_INPUTS, _WIDTH]].max(initial=0) + 1
        return NetworkScratch(np.zeros(size, precision), np.zeros(size, precision), np.zeros(size, np.int64))

    def to_tiles(self) -> TiledNetwork:
        matrices = [np.zeros((0, 0), np.float32)]  # gives the type if there is no layer
        rest = self.weights
        for inputs, width, _ in self.layers:
            weight, rest = np.split(rest, [(inputs + 1) * width])
            matrices.append(weight.reshape(inputs + 1, width).T)
        return TiledNetwork(to_tiles(*matrices), self.layers, self.limit)

    def check(self, inputs: int) -> None:
        """Compiled code does not check its indices, so a stored network is checked once."""
        size = 0
        for number, (layer_inputs, width, activation) in enumerate(self.layers.tolist(), 1):
            if layer_inputs != inputs or width < 1 or activation not in (LINEAR, RELU, SILU, GLU):
                raise ValueError(f"layer {number} of a network does not fit the one before")
            size += (inputs + 1) * width
            inputs = _layer_outputs(width, activation)
        if self.weights.shape != (size,):
            raise ValueError("a network's weights do not fit its layers")

    def __call__(self, rows: Array) -> Array:
        """From (T, inputs) to (T, outputs)."""
        out = np.empty((len(rows), self.outputs))
        if self.outputs:
            _forward_rows(packed(self.to_tiles()), np.ascontiguousarray(rows, dtype=float), packed(self.scratch()), out)
        return out


def _layer_outputs(width: int, activation: int) -> int:
    return int(width // 2 if activation == GLU else width)


def network_of(layers: Sequence[Layer] = (), limit: float = np.inf) -> Network:
    weights = np.concatenate([np.empty(0), *(layer.weight.ravel() for layer in layers)]).astype(np.float32)
    shapes = [(len(weight) - 1, weight.shape[1], activation) for weight, activation in layers]
    return Network(weights, np.array(shapes, np.int64).reshape(-1, 3), float(limit))


@compiled_in_place
def sigmoid(x: float) -> float:
    return 1 / (1 + exp_of_minus(clamp(x, -EXP_RANGE, EXP_RANGE)))


@compiled_in_place
def forward(network: TiledNetwork, scratch: NetworkScratch) -> None:
    """Replace the input at the start of `scratch.values` by the output."""
    values = scratch.values
    layers = network.layers
    for i in range(layers[0, _INPUTS]):
        values[i] = clamp(values[i], -network.limit, network.limit)

    start = 0
    for layer in range(len(layers)):
        inputs = values[: layers[layer, _INPUTS] + 1]
        inputs[-1] = 1.0  # for the bias
        width = layers[layer, _WIDTH]
        sums = scratch.sums[:width]
        if layer and layers[layer - 1, _ACTIVATION] == RELU:
            multiply_sparse(network.weights[start:], inputs, sums, scratch.nonzero)
        else:
            multiply(network.weights[start:], inputs, sums)
        start += tile_count(width) * len(inputs)

        activation = layers[layer, _ACTIVATION]
        if activation == GLU:
            gates = sums[width // 2 :]
            for i in range(width // 2):
                values[i] = sums[i] * sigmoid(gates[i])
        elif activation == SILU:
            for i in range(width):
                values[i] = sums[i] * sigmoid(sums[i])
        else:
            floor = 0.0 if activation == RELU else -np.inf
            for i in range(width):
                values[i] = max(sums[i], floor)


@compiled
def _forward_rows(network: TiledNetwork, rows: Array, scratch: NetworkScratch, out: Array) -> None:
    for k in range(len(rows)):
        copy(rows[k], scratch.values)
        forward(network, scratch)
        copy(scratch.values[: out.shape[1]], out[k])
