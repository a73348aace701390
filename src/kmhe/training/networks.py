"""Dense networks that export to the torch-free form in which a model file holds them."""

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
        self.limit, self.activations = limit, [activation for _, activation in layers]
        self.weights = nn.ParameterList()
        for width, activation in layers:
            # The bias is the last column, so that an optimiser can precondition it with the weights.
            weight = torch.empty(width * (2 if activation == GLU else 1), inputs + 1)
            self.weights.append(nn.init.uniform_(weight, -(inputs**-0.5), inputs**-0.5))
            inputs = width

    def forward(self, values: Tensor) -> Tensor:
        if math.isfinite(self.limit):
            values = values.clamp(-self.limit, self.limit)
        for weight, activation in zip(self.weights, self.activations, strict=True):
            values = _ACTIVATIONS[activation](functional.linear(values, weight[:, :-1].contiguous(), weight[:, -1]))
        return values

    def export(self, *, with_constant: bool = False) -> Network:
        """`with_constant` adds an output that never changes."""
        pairs = zip(self.weights, self.activations, strict=True)
        layers = [Layer(weight.detach().numpy().T, activation) for weight, activation in pairs]
        if with_constant and layers:
            weight, activation = layers.pop()
            layers.append(Layer(np.column_stack([weight, np.arange(len(weight)) == len(weight) - 1]), activation))
        return network_of(layers, self.limit)
