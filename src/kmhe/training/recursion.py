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

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmhe.jit import compiled, compiled_in_place
from kmhe.mhe.algebra import clamp
from kmhe.mhe.network import sigmoid
from kmhe.training.constants import TRAINING

# Compiled code cannot read a dataclass.
_INPUT_LIMIT = TRAINING.input_limit
_STATE_LIMIT = TRAINING.state_limit


class _Path(NamedTuple):
    """What the gradient needs of a batch. Each array is (rows, batch, n), and the first has one more row."""

    z_and_v: np.ndarray
    clamped_z: np.ndarray
    h: np.ndarray
    sigmoid_g: np.ndarray
    sigmoid_s: np.ndarray


class Recursion(torch.autograd.Function):
    """From (z_0, c, d, W₁, W₂, b, K) to z_1, z_2, … as (rows, batch, n_z)."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        z, c, d, w1, w2, b, gain = (np.ascontiguousarray(tensor.detach().numpy()) for tensor in tensors)
        rows, batch, n_z = d.shape
        n_h, n_v = w2.shape
        z_and_v = np.zeros((rows + 1, batch, n_z + n_v), d.dtype)
        z_and_v[0, :, :n_z] = z
        path = _Path(z_and_v, *(np.empty((rows, batch, width), d.dtype) for width in (n_z, n_h, n_h, n_v)))
        scratch = [np.zeros((batch, width), d.dtype) for width in (2 * n_h, n_v, n_z)]
        _forward(c, d, w1, w2, b, gain, *path, *scratch)
        ctx.path = path
        ctx.weights = (w1, w2, gain)
        return torch.tensor(z_and_v[1:, :, :n_z])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        path: _Path = ctx.path
        w1_t, w2_t, gain_t = (np.ascontiguousarray(matrix.T) for matrix in ctx.weights)
        grad_d = np.array(gradients[0].numpy(), order="C")
        rows, batch, n_z = grad_d.shape
        grad_z = np.zeros((batch, n_z), grad_d.dtype)
        grad_c = np.empty((rows, batch, len(w1_t)), grad_d.dtype)
        grad_s = np.empty_like(path.sigmoid_s)
        scratch = [np.zeros_like(like[0]) for like in (path.z_and_v, path.h, path.clamped_z)]
        _backward(w1_t, w2_t, gain_t, *path, grad_z, grad_c, grad_d, grad_s, *scratch)

        grad_w1 = _flatten(path.clamped_z).T @ _flatten(grad_c)
        grad_w2 = _flatten(path.h).T @ _flatten(grad_s)
        grad_b = _flatten(grad_s).sum(axis=0)
        grad_gain = _flatten(path.z_and_v[:-1]).T @ _flatten(grad_d)
        return tuple(map(torch.from_numpy, (grad_z, grad_c, grad_d, grad_w1, grad_w2, grad_b, grad_gain)))


@compiled
def _forward(
    c: np.ndarray,
    d: np.ndarray,
    w1: np.ndarray,
    w2: np.ndarray,
    b: np.ndarray,
    gain: np.ndarray,
    z_and_v: np.ndarray,
    clamped_z: np.ndarray,
    h: np.ndarray,
    sigmoid_g: np.ndarray,
    sigmoid_s: np.ndarray,
    a_and_g: np.ndarray,
    s: np.ndarray,
    next_z: np.ndarray,
) -> None:
    """Fill a `_Path`. The last three arrays are scratch, (batch, n)."""
    rows, batch, n_z = clamped_z.shape
    for k in range(rows):
        for r in range(batch):
            _clamp_into(z_and_v[k, r], _INPUT_LIMIT, clamped_z[k, r])
        if len(b):
            np.dot(clamped_z[k], w1, a_and_g)
            for r in range(batch):
                _gate(a_and_g[r], c[k, r], sigmoid_g[k, r], h[k, r])
            np.dot(h[k], w2, s)
            for r in range(batch):
                _silu(s[r], b, sigmoid_s[k, r], z_and_v[k, r, n_z:])
        np.dot(z_and_v[k], gain, next_z)
        for r in range(batch):
            for i in range(n_z):
                z_and_v[k + 1, r, i] = clamp(next_z[r, i] + d[k, r, i], -_STATE_LIMIT, _STATE_LIMIT)


@compiled_in_place
def _clamp_into(values: np.ndarray, limit: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = clamp(values[i], -limit, limit)


@compiled_in_place
def _gate(sums: np.ndarray, c: np.ndarray, sigmoid_g: np.ndarray, h: np.ndarray) -> None:
    gate_sums = sums[len(h) :]
    gate_c = c[len(h) :]
    for i in range(len(h)):
        sigmoid_g[i] = sigmoid(gate_sums[i] + gate_c[i])
    for i in range(len(h)):
        h[i] = (sums[i] + c[i]) * sigmoid_g[i]


@compiled_in_place
def _silu(sums: np.ndarray, b: np.ndarray, sigmoid_s: np.ndarray, v: np.ndarray) -> None:
    for i in range(len(b)):
        sigmoid_s[i] = sigmoid(sums[i] + b[i])
    for i in range(len(b)):
        v[i] = (sums[i] + b[i]) * sigmoid_s[i]


@compiled
def _backward(
    w1_t: np.ndarray,
    w2_t: np.ndarray,
    gain_t: np.ndarray,
    z_and_v: np.ndarray,
    clamped_z: np.ndarray,
    h: np.ndarray,
    sigmoid_g: np.ndarray,
    sigmoid_s: np.ndarray,
    grad_z: np.ndarray,
    grad_c: np.ndarray,
    grad_d: np.ndarray,
    grad_s: np.ndarray,
    grad_z_and_v: np.ndarray,
    grad_h: np.ndarray,
    grad_clamped: np.ndarray,
) -> None:
    """`grad_d` comes in as what the loss takes from each z directly, and `grad_z` as 0. The last three are scratch."""
    rows, batch, n_z = clamped_z.shape
    n_h = h.shape[2]
    for k in range(rows - 1, -1, -1):
        for r in range(batch):
            for i in range(n_z):
                grad_d[k, r, i] = (grad_d[k, r, i] + grad_z[r, i]) * (abs(z_and_v[k + 1, r, i]) < _STATE_LIMIT)
        np.dot(grad_d[k], gain_t, grad_z_and_v)
        if n_h:
            for r in range(batch):
                _through_silu(grad_z_and_v[r, n_z:], sigmoid_s[k, r], z_and_v[k, r, n_z:], grad_s[k, r])
            np.dot(grad_s[k], w2_t, grad_h)
            for r in range(batch):
                _through_gate(grad_h[r], sigmoid_g[k, r], h[k, r], grad_c[k, r, :n_h], grad_c[k, r, n_h:])
            np.dot(grad_c[k], w1_t, grad_clamped)
        for r in range(batch):
            for i in range(n_z):
                grad_z[r, i] = grad_z_and_v[r, i] + grad_clamped[r, i] * (abs(z_and_v[k, r, i]) < _INPUT_LIMIT)


@compiled_in_place
def _through_silu(grad_v: np.ndarray, sigmoid_s: np.ndarray, v: np.ndarray, grad_s: np.ndarray) -> None:
    for i in range(len(v)):
        grad_s[i] = grad_v[i] * (sigmoid_s[i] + v[i] - v[i] * sigmoid_s[i])


@compiled_in_place
def _through_gate(
    grad_h: np.ndarray, sigmoid_g: np.ndarray, h: np.ndarray, grad_a: np.ndarray, grad_g: np.ndarray
) -> None:
    for i in range(len(h)):
        grad_a[i] = grad_h[i] * sigmoid_g[i]
        grad_g[i] = (grad_h[i] - grad_a[i]) * h[i]


def _flatten(values: np.ndarray) -> np.ndarray:
    """(rows, batch, n) to (rows·batch, n), also where n is 0."""
    rows, batch, width = values.shape
    return values.reshape(rows * batch, width)
