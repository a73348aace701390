"""Training settings. Importing them does not import torch. Their fields are the keys of `train` in params.yaml."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from kmhe.checks import require_positive
from kmhe.errors import KmheError

TROUBLE = ("cold_starts", "wrong_starts", "wrong_inputs", "extrapolations")


@dataclass(frozen=True)
class PaperSettings:
    """The networks and schedule of Li and Yin."""

    seed: int = 0
    epochs: int = 400
    batch_size: int = 256  # windows
    learning_rate: float = 1e-4  # of Adam
    horizon: int = 5  # rows of a window, less one
    lifted_size: int = 80  # n_z
    scheduling_size: int = 1  # n_p
    lifter_layers: tuple[int, ...] = (128, 256)  # the hidden layers' widths
    scheduler_layers: tuple[int, ...] = (128, 256, 256)

    def __post_init__(self) -> None:
        require_positive(self, may_be_zero=("seed",))


@dataclass(frozen=True)
class KoopmanSettings:
    """Tuned on the simulated plant's validation record. `python -m benchmarks.training ablation` varies them."""

    seed: int = 0
    epochs: int = 40
    patience: int = 10  # epochs without a lower validation loss, after which the best is kept
    updates_per_epoch: int = 100
    batch_size: int = 64  # rollouts
    rollout: int = 32  # rows in which the observer feeds on its own estimates
    learning_rate: float = 5e-3  # at its peak
    weight_decay: float = 0.1
    optimiser: Literal["soap", "adam"] = "soap"
    latent_size: int = 20  # n_z − n_x: the observer's memory
    hidden_size: int = 128  # of the scheduler
    scheduling_size: int = 64  # n_v, less the constant
    # The shares of each batch that rehearse trouble. They cost accuracy where the inputs are exact.
    cold_starts: float = 0.05
    wrong_starts: float = 0.05
    wrong_inputs: float = 0.05
    extrapolations: float = 0.03

    def __post_init__(self) -> None:
        require_positive(self, may_be_zero=("seed", "weight_decay", "latent_size", "scheduling_size", *TROUBLE))
        if sum(getattr(self, share) for share in TROUBLE) > 0.5:
            raise KmheError(f"{', '.join(TROUBLE)} add up to more than 0.5; lower them")


Metrics = dict[str, float]


@dataclass(frozen=True)
class Supervision:
    """Who watches a run, and where it keeps its checkpoint."""

    progress: bool = False
    on_epoch: Callable[[int, Metrics], None] | None = None
    checkpoints: Path | None = None
