"""Dense networks that export to the torch-free form in which a model file holds them.

Each layer computes activation(W·[input, 1]). A gated layer (GLU) has twice its width in rows of W: the first half of
its sums is multiplied by the sigmoid of the second half.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from kmhe.mhe.network import GLU, LINEAR, RELU, SILU, Layer, Network, network_of

_ACTIVATIONS = {LINEAR: lambda sums: sums, RELU: torch.relu_, SILU: functional.silu, GLU: functional.glu}


class Dense(nn.Module):
    def __init__(self, inputs: int, layers: Sequence[tuple[int, int]], limit: float = math.inf) -> None:
        """`layers` holds each layer's width and activation; inputs are clamped to ±limit."""
        super().__init__()
        self.limit = limit
        self.activations = [activation for _, activation in layers]
        self.weights = nn.ParameterList()
        for width, activation in layers:
            # The bias is the last column, so that an optimiser can precondition it with the weights.
            weight = torch.empty(2 * width if activation == GLU else width, inputs + 1)
            bound = inputs**-0.5  # as in torch.nn.Linear
            self.weights.append(nn.init.uniform_(weight, -bound, bound))
            inputs = width

    def forward(self, values: Tensor) -> Tensor:
        if math.isfinite(self.limit):
            values = values.clamp(-self.limit, self.limit)
        for weight, activation in zip(self.weights, self.activations, strict=True):
            sums = functional.linear(values, weight[:, :-1].contiguous(), weight[:, -1])
            values = _ACTIVATIONS[activation](sums)
        return values

    def export(self, *, with_constant: bool = False) -> Network:
        """`with_constant` adds an output that never changes."""
        pairs = zip(self.weights, self.activations, strict=True)
        layers = [Layer(weight.detach().numpy().T, activation) for weight, activation in pairs]
        if with_constant and layers:
            weight, activation = layers.pop()
            only_bias = np.zeros(len(weight), weight.dtype)
            only_bias[-1] = 1
            layers.append(Layer(np.column_stack([weight, only_bias]), activation))
        return network_of(layers, self.limit)
