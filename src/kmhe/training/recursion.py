"""The observer's loop over time, with its gradient written out. Autograd's bookkeeping would take longer than the work.

Each row k computes, with σ the logistic function and ⊙ the product by entries,

    [a, g] = clamp(z_k)·W₁ + c_k      h = a ⊙ σ(g)      a gated linear unit (Dauphin et al. 2017)
    s = h·W₂ + b                      v_k = s ⊙ σ(s)    SiLU
    z_{k+1} = clamp([z_k, v_k]·K + d_k)

The terms c and d hold all that does not depend on z. The shapes, with n_h hidden units:

    z_0 (batch, n_z)    c (rows, batch, 2·n_h)    d (rows, batch, n_z)
    W₁ (n_z, 2·n_h)     W₂ (n_h, n_v)             b (n_v,)                K (n_z + n_v, n_z)

The gradient is backpropagation through time. `grad_a` stands for ∂loss/∂a, and a clamped value passes none on.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kmhe.training.constants import TRAINING


class Recursion(torch.autograd.Function):
    """From (z_0, c, d, W₁, W₂, b, K) to z_1, z_2, … as (rows, batch, n_z)."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        z, c, d, w1, w2, b, gain = (np.ascontiguousarray(tensor.detach().numpy()) for tensor in tensors)
        rows, batch, n_z = d.shape
        n_h, n_v = w2.shape
        z_and_v = np.zeros((rows + 1, batch, n_z + n_v), d.dtype)
        h, sigmoid_g = np.empty((2, rows, batch, n_h), d.dtype)
        sigmoid_s = np.empty((rows, batch, n_v), d.dtype)

        z_and_v[0, :, :n_z] = z
        for k in range(rows):
            a_and_g = _clamp(z, TRAINING.input_limit) @ w1 + c[k]
            sigmoid_g[k] = _sigmoid(a_and_g[:, n_h:])
            np.multiply(a_and_g[:, :n_h], sigmoid_g[k], out=h[k])
            s = h[k] @ w2 + b
            sigmoid_s[k] = _sigmoid(s)
            np.multiply(s, sigmoid_s[k], out=z_and_v[k, :, n_z:])
            z = _clamp(z_and_v[k] @ gain + d[k], TRAINING.state_limit)
            z_and_v[k + 1, :, :n_z] = z
        ctx.arrays = (z_and_v, h, sigmoid_g, sigmoid_s, w1, w2, gain)
        return torch.tensor(z_and_v[1:, :, :n_z])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        z_and_v, h, sigmoid_g, sigmoid_s, w1, w2, gain = ctx.arrays
        rows, batch, n_h = h.shape
        n_z = gain.shape[1]
        z = z_and_v[:, :, :n_z]
        v = z_and_v[:-1, :, n_z:]
        within_state_limit = np.abs(z[1:]) < TRAINING.state_limit
        within_input_limit = np.abs(z) < TRAINING.input_limit
        dv_ds = sigmoid_s + v * (1 - sigmoid_s)
        dh_dg = h * (1 - sigmoid_g)
        w1_t, w2_t, gain_t = (np.ascontiguousarray(matrix.T) for matrix in (w1, w2, gain))

        grad_d = np.array(gradients[0].numpy(), order="C")  # so far, only what the loss takes from each z directly
        grad_s = np.empty_like(sigmoid_s)
        grad_c = np.empty((rows, batch, 2 * n_h), h.dtype)
        grad_z = np.zeros((batch, n_z), h.dtype)  # through the later rows
        for k in reversed(range(rows)):
            np.multiply(grad_d[k] + grad_z, within_state_limit[k], out=grad_d[k])
            grad_z_and_v = grad_d[k] @ gain_t
            np.multiply(grad_z_and_v[:, n_z:], dv_ds[k], out=grad_s[k])
            grad_h = grad_s[k] @ w2_t
            np.multiply(grad_h, sigmoid_g[k], out=grad_c[k, :, :n_h])
            np.multiply(grad_h, dh_dg[k], out=grad_c[k, :, n_h:])
            grad_z = grad_z_and_v[:, :n_z] + (grad_c[k] @ w1_t) * within_input_limit[k]

        grad_w1 = _flatten(_clamp(z[:-1], TRAINING.input_limit)).T @ _flatten(grad_c)
        grad_w2 = _flatten(h).T @ _flatten(grad_s)
        grad_b = _flatten(grad_s).sum(axis=0)
        grad_gain = _flatten(z_and_v[:-1]).T @ _flatten(grad_d)
        return tuple(map(torch.from_numpy, (grad_z, grad_c, grad_d, grad_w1, grad_w2, grad_b, grad_gain)))


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


def _clamp(values: np.ndarray, limit: float) -> np.ndarray:
    return np.minimum(np.maximum(values, -limit), limit)


def _flatten(values: np.ndarray) -> np.ndarray:
    """(rows, batch, n) to (rows·batch, n), also where n is 0."""
    rows, batch, width = values.shape
    return values.reshape(rows * batch, width)
