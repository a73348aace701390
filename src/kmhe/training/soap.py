"""SOAP: Adam in the eigenbasis of each weight matrix's gradient covariance.

A plant's columns are strongly correlated, and plain Adam crawls along the weak directions that hold the fine detail.
For a weight matrix W (m, n) with the gradient G, and ⟨·⟩ a running mean,

    L = ⟨G·Gᵀ⟩ (m, m),   R = ⟨Gᵀ·G⟩ (n, n),   with the eigenvectors Q_L and Q_R
    M = ⟨G⟩,   V = ⟨(Q_Lᵀ·G·Q_R)²⟩,   both corrected for their start at 0 as in Adam
    W ← (1 − rate·decay)·W − rate · Q_L·clamp(Q_Lᵀ·M·Q_R / √V)·Q_Rᵀ

Source: Vyas et al. (2024), "SOAP: Improving and Stabilizing Shampoo using Adam". The clamp is kmhe's own.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from kmhe.training.constants import TRAINING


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
                        direction = _next_direction(weight.grad, self.state[weight])
                        weight.mul_(1 - group["lr"] * group["weight_decay"])
                        weight.sub_(direction, alpha=group["lr"])
        return loss


def _next_direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """Take the gradient into one weight's `state`, and return the step for a learning rate of 1."""
    if not state:
        state.update(updates=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["covariances"] = [torch.zeros(size, size) for size in gradient.shape]
    _update_bases(gradient, state)
    left, right = state["bases"]

    state["updates"] += 1
    state["mean"].lerp_(gradient, 1 - TRAINING.soap_momentum)
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - TRAINING.soap_memory)
    mean = left.T @ state["mean"] @ right / (1 - TRAINING.soap_momentum ** state["updates"])
    square = state["square"] / (1 - TRAINING.soap_memory ** state["updates"])
    step = mean / (square.sqrt() + 1e-12)
    # A new basis can give momentum to a direction that has no history of squares, and with it a step of any size.
    return left @ step.clamp(-TRAINING.soap_max_step, TRAINING.soap_max_step) @ right.T


def _update_bases(gradient: Tensor, state: dict[str, Any]) -> None:
    """Update L and R. Their eigenvectors are found exactly at first, and later follow by one power iteration."""
    for covariance, factor in zip(state["covariances"], (gradient, gradient.T), strict=True):
        covariance.addmm_(factor, factor.T, beta=TRAINING.soap_memory, alpha=1 - TRAINING.soap_memory)
    if state["updates"] == 0:
        state["bases"] = [_eigenvectors(covariance) for covariance in state["covariances"]]
    elif state["updates"] % TRAINING.soap_refresh_updates == 0:
        for axis, basis in enumerate(state["bases"]):
            image = state["covariances"][axis] @ basis
            eigenvalues = (basis * image).sum(dim=0)
            order = eigenvalues.argsort(descending=True)
            state["square"] = state["square"].index_select(axis, order)
            state["bases"][axis] = torch.linalg.qr(image[:, order]).Q


def _eigenvectors(covariance: Tensor) -> Tensor:
    """As columns, from the largest eigenvalue down."""
    return torch.linalg.eigh(covariance.double()).eigenvectors.flip(1).float()
