"""The observer's loop over time, with its gradient written out. Autograd's bookkeeping would take longer than the work.

    h = glu(clamp(z)·W₁ + c),   v = silu(h·W₂ + b),   z⁺ = clamp([z, v]·K + d)

The terms c and d hold all that does not depend on z, for every row at once.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

INPUT_LIMIT = 6.0  # standard deviations
STATE_LIMIT = 100.0  # keeps an unstable rollout early in training finite


def _sigmoid(sums: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * sums)


def _clamped(values: np.ndarray, limit: float) -> np.ndarray:
    return np.minimum(np.maximum(values, -limit), limit)


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])


class Recursion(torch.autograd.Function):
    """From z (batch, n_z), c and d (rows, batch, n), W₁, W₂, b and K to z⁺ (rows, batch, n_z)."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        z, c, d, first, second, bias, gain = (np.ascontiguousarray(tensor.detach().numpy()) for tensor in tensors)
        (rows, batch, lifted), hidden = d.shape, len(second)
        path = np.zeros((rows + 1, batch, len(gain)), d.dtype)  # [z, v]
        h, gates = np.empty((2, rows, batch, hidden), d.dtype)
        outer_gates = np.empty((rows, batch, len(bias)), d.dtype)
        path[0, :, :lifted] = z
        for k in range(rows):
            sums = _clamped(z, INPUT_LIMIT) @ first + c[k]
            gates[k] = _sigmoid(sums[:, hidden:])
            sums = np.multiply(sums[:, :hidden], gates[k], out=h[k]) @ second + bias
            outer_gates[k] = _sigmoid(sums)
            np.multiply(sums, outer_gates[k], out=path[k, :, lifted:])
            z = path[k + 1, :, :lifted] = _clamped(path[k] @ gain + d[k], STATE_LIMIT)
        ctx.kept = (path, h, gates, outer_gates, first, second, gain)
        return torch.tensor(path[1:, :, :lifted])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        path, h, gates, outer_gates, first, second, gain = ctx.kept
        by_d, by_outer = np.array(gradients[0].numpy(), order="C"), np.empty_like(outer_gates)
        (rows, batch, hidden), lifted = h.shape, gain.shape[1]
        z, v = path[:, :, :lifted], path[:-1, :, lifted:]
        free, seen = np.abs(z[1:]) < STATE_LIMIT, np.abs(z) < INPUT_LIMIT
        silu_slope, gate_slope = outer_gates + v * (1 - outer_gates), h * (1 - gates)
        by_c, by_z = np.empty((rows, batch, 2 * hidden), h.dtype), np.zeros((batch, lifted), h.dtype)
        first_back, second_back, gain_back = (np.ascontiguousarray(matrix.T) for matrix in (first, second, gain))
        for k in reversed(range(rows)):
            through_gain = np.multiply(by_d[k] + by_z, free[k], out=by_d[k]) @ gain_back
            by_h = np.multiply(through_gain[:, lifted:], silu_slope[k], out=by_outer[k]) @ second_back
            np.multiply(by_h, gates[k], out=by_c[k, :, :hidden])
            np.multiply(by_h, gate_slope[k], out=by_c[k, :, hidden:])
            by_z = through_gain[:, :lifted] + (by_c[k] @ first_back) * seen[k]
        by_weights = (
            _flat(_clamped(z[:-1], INPUT_LIMIT)).T @ _flat(by_c),
            _flat(h).T @ _flat(by_outer),
            _flat(by_outer).sum(axis=0),
            _flat(path[:-1]).T @ _flat(by_d),
        )
        return tuple(map(torch.from_numpy, (by_z, by_c, by_d, *by_weights)))
