"""Faster large matrix products on a CPU, which take most of the paper's training time."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kmhe.training.constants import TRAINING

HAS_BFLOAT16 = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
_HAS_ONEDNN = hasattr(torch.ops.mkldnn, "_linear_pointwise")
_GRADIENT_TYPE = torch.bfloat16 if HAS_BFLOAT16 else torch.float32


class _OneDnnProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return torch.ops.mkldnn._linear_pointwise(a, b, None, "none", [], "")  # noqa: SLF001 - no public entry

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        # Rounding a gradient to bfloat16 is far below a batch's own noise, and the value stays in float32.
        rounded = gradient.to(_GRADIENT_TYPE)
        a, b = ctx.saved_tensors
        needs_a, needs_b = ctx.needs_input_grad
        grad_a = (rounded @ b.to(_GRADIENT_TYPE)).float() if needs_a else None
        grad_b = (rounded.T @ a.to(_GRADIENT_TYPE)).float() if needs_b else None
        return grad_a, grad_b


def inner(a: Tensor, b: Tensor) -> Tensor:
    """a·bᵀ, for a (m, k) and b (n, k). On AMD processors oneDNN is twice as fast as torch's default."""
    if _HAS_ONEDNN and len(a) * b.numel() > TRAINING.large_product:
        return _OneDnnProduct.apply(a, b)
    return functional.linear(a, b)
