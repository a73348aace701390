"""Trained networks without torch: dense layers in one flat buffer, evaluated by compiled code."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.mhe.algebra import clamp, copy, exp_of_minus
from kmhe.mhe.tiles import Tiles, multiply, multiply_sparse, tile_count, tiled

LINEAR, RELU, SILU, GLU = range(4)


class Layer(NamedTuple):
    weight: np.ndarray  # (inputs + 1, outputs); the last row is the bias
    activation: int


class TiledNetwork(NamedTuple):
    """A `Network` as compiled code takes it."""

    weights: Tiles
    layers: NDArray[np.int64]
    limit: float


class NetworkScratch(NamedTuple):
    values: Array  # the input at first, and the output in the end
    sums: Array
    nonzero: Indices


class Network(NamedTuple):
    """With no layers it has no outputs."""

    weights: NDArray[np.float32]
    layers: NDArray[np.int64]  # rows: inputs, outputs before the activation, activation
    limit: float  # inputs are clamped to ±limit, which bounds the outputs

    @property
    def outputs(self) -> int:
        if not len(self.layers):
            return 0
        _, width, activation = self.layers[-1]
        return int(width // 2 if activation == GLU else width)

    def scratch(self) -> NetworkScratch:
        size = self.layers[:, :2].max(initial=0) + 1
        return NetworkScratch(np.zeros(size), np.zeros(size), np.zeros(size, np.int64))

    def tiled(self) -> TiledNetwork:
        matrices, rest = [np.zeros((0, 0), np.float32)], self.weights
        for inputs, outputs, _ in self.layers:
            weight, rest = np.split(rest, [(inputs + 1) * outputs])
            matrices.append(weight.reshape(inputs + 1, outputs).T)
        return TiledNetwork(tiled(*matrices), self.layers, self.limit)

    def check(self, inputs: int) -> None:
        """Compiled code does not check its indices, so a stored network is checked once."""
        size = 0
        for count, (height, width, activation) in enumerate(self.layers.tolist(), 1):
            if height != inputs or width < 1 or activation not in (LINEAR, RELU, SILU, GLU):
                raise ValueError(f"layer {count} of a network does not fit the one before")
            size, inputs = size + (height + 1) * width, width // 2 if activation == GLU else width
        if self.weights.shape != (size,):
            raise ValueError("a network's weights do not fit its layers")

    def __call__(self, rows: Array) -> Array:
        out = np.empty((len(rows), self.outputs))
        if self.outputs:
            _forward_rows(packed(self.tiled()), np.ascontiguousarray(rows, dtype=float), packed(self.scratch()), out)
        return out


def network_of(layers: Sequence[Layer] = (), limit: float = np.inf) -> Network:
    weights = np.concatenate([np.empty(0), *(layer.weight.ravel() for layer in layers)]).astype(np.float32)
    shapes = [(len(weight) - 1, weight.shape[1], activation) for weight, activation in layers]
    return Network(weights, np.array(shapes, np.int64).reshape(-1, 3), float(limit))


@compiled_in_place
def _sigmoid(x: float) -> float:
    return 1 / (1 + exp_of_minus(clamp(x, -24.0, 24.0)))


@compiled_in_place
def forward(network: TiledNetwork, scratch: NetworkScratch) -> None:
    values, sums, layers, limit = scratch.values, scratch.sums, network.layers, network.limit
    for i in range(layers[0, 0]):
        values[i] = clamp(values[i], -limit, limit)
    start = 0
    for layer in range(len(layers)):
        height, width, activation = layers[layer, 0], layers[layer, 1], layers[layer, 2]
        values[height] = 1.0  # for the bias
        weights, inputs, outputs = network.weights[start:], values[: height + 1], sums[:width]
        if layer and layers[layer - 1, 2] == RELU:
            multiply_sparse(weights, inputs, outputs, scratch.nonzero)
        else:
            multiply(weights, inputs, outputs)
        start += tile_count(width) * len(inputs)
        if activation == GLU:
            gates = sums[width // 2 :]
            for i in range(width // 2):
                values[i] = sums[i] * _sigmoid(gates[i])
        elif activation == SILU:
            for i in range(width):
                values[i] = sums[i] * _sigmoid(sums[i])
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
