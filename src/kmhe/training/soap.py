"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient covariance.

A plant's columns are strongly correlated, and plain Adam crawls along the weak directions that hold the fine detail.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _REFRESH_EVERY = 0.9, 0.99, 20
_LARGEST_STEP = 2.0


class Soap(torch.optim.Optimizer):
    """For two-dimensional parameters."""

    def __init__(self, params: Iterable[Any], lr: float, weight_decay: float) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is not None and weight.numel():
                        direction = _direction(weight.grad, self.state[weight])
                        weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(updates=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["covariances"] = [torch.zeros(size, size) for size in gradient.shape]
    for covariance, side in zip(state["covariances"], (gradient, gradient.T), strict=True):
        covariance.addmm_(side, side.T, beta=_MEMORY, alpha=1 - _MEMORY)
    if state["updates"] == 0:
        state["bases"] = [torch.linalg.eigh(c.double())[1].flip(1).float() for c in state["covariances"]]
    elif state["updates"] % _REFRESH_EVERY == 0:
        for axis, basis in enumerate(state["bases"]):  # One power iteration keeps the basis current.
            image = state["covariances"][axis] @ basis
            order = (basis * image).sum(dim=0).argsort(descending=True)
            state["square"] = state["square"].index_select(axis, order)
            state["bases"][axis] = torch.linalg.qr(image[:, order])[0]
    state["updates"] += 1
    (left, right), updates = state["bases"], state["updates"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
    mean = left.T @ state["mean"] @ right / (1 - _MOMENTUM**updates)
    step = mean / ((state["square"] / (1 - _MEMORY**updates)).sqrt() + 1e-12)
    # A new basis can give momentum to a direction that has no history of squares, and with it a step of any size.
    return left @ step.clamp(-_LARGEST_STEP, _LARGEST_STEP) @ right.T
