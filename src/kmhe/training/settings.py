"""Training settings. Importing them does not import torch."""

from dataclasses import dataclass
from typing import Literal

from kmhe.checks import require_positive
from kmhe.errors import KmheError


@dataclass(frozen=True)
class PaperSettings:
    """The paper's networks and schedule."""

    seed: int = 0
    epochs: int = 400
    batch_size: int = 256
    learning_rate: float = 1e-4
    horizon: int = 5
    lifted_size: int = 80
    scheduling_size: int = 1
    lifter_layers: tuple[int, ...] = (128, 256)
    scheduler_layers: tuple[int, ...] = (128, 256, 256)

    def __post_init__(self) -> None:
        require_positive(self, may_be_zero=("seed",))


@dataclass(frozen=True)
class KoopmanSettings:
    """docs/method.md explains each, and shows what it buys."""

    seed: int = 0
    epochs: int = 40
    patience: int = 10  # epochs without a lower validation loss, after which the best is kept
    updates_per_epoch: int = 100
    batch_size: int = 64
    rollout: int = 32
    learning_rate: float = 5e-3
    weight_decay: float = 0.1
    optimiser: Literal["soap", "adam"] = "soap"
    latent_size: int = 20
    hidden_size: int = 128
    scheduling_size: int = 64
    # Shares of each batch that rehearse trouble.
    cold_starts: float = 0.05
    wrong_starts: float = 0.05
    wrong_inputs: float = 0.05
    extrapolations: float = 0.03

    def __post_init__(self) -> None:
        shares = ("cold_starts", "wrong_starts", "wrong_inputs", "extrapolations")
        require_positive(self, may_be_zero=("seed", "weight_decay", "latent_size", "scheduling_size", *shares))
        if sum(getattr(self, share) for share in shares) > 0.5:
            raise KmheError(f"{', '.join(shares)} add up to more than 0.5; lower them")
