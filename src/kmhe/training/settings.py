"""Training settings. Importing them does not import torch."""

from dataclasses import dataclass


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
