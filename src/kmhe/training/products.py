"""Faster large matrix products on a CPU, which take most of the paper's training time."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

HAS_BFLOAT16 = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
_HAS_ONEDNN = hasattr(torch.ops.mkldnn, "_linear_pointwise")
_GRADIENT_TYPE = torch.bfloat16 if HAS_BFLOAT16 else torch.float32
_LARGE = 10_000_000  # multiplications


class _OneDnnProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return torch.ops.mkldnn._linear_pointwise(a, b, None, "none", [], "")  # noqa: SLF001 - no public entry

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        # Rounding a gradient to bfloat16 is far below a batch's own noise, and the value stays in float32.
        (a, b), needed, rounded = ctx.saved_tensors, ctx.needs_input_grad, gradient.to(_GRADIENT_TYPE)
        return (
            (rounded @ b.to(_GRADIENT_TYPE)).float() if needed[0] else None,
            (rounded.T @ a.to(_GRADIENT_TYPE)).float() if needed[1] else None,
        )


def inner(a: Tensor, b: Tensor) -> Tensor:
    """a·bᵀ. On AMD processors oneDNN is twice as fast as torch's default."""
    if _HAS_ONEDNN and len(a) * b.numel() > _LARGE:
        return _OneDnnProduct.apply(a, b)
    return functional.linear(a, b)
