"""The method `koopman`: train the lift on the estimator's own error, in closed loop. It is kmhe's own.

The `Observer` runs over a rollout, a stretch of T + 1 rows, and gives the lifted estimates z_1 … z_T. With x̂_k = D·z_k,

    loss = mean_k rms(x̂_k − x_k)                                     the estimation error, where the lab gave values
         + w_latent · Σ_i max(|z_T,i| − limit, 0)                    over the latent entries i of z
         + w_lifter · (mean (ψ(x̂_T) − z_T)² + mean (D·ψ(x̂_T) − x̂_T)²)    with x̂_T and z_T held fixed

averaged over a batch of rollouts. The weights and the limit are in `constants`. Each rollout starts from the estimate
that an earlier one left at its first row, so short rollouts see the errors of a long run.
"""

import math
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils import clip_grad_norm_, parameters_to_vector, vector_to_parameters
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.record import Episode, join_with_gaps
from kmhe.training.constants import TRAINING
from kmhe.training.observer import Observer, regression, with_ones
from kmhe.training.rollouts import Rollouts, inject_faults
from kmhe.training.settings import KoopmanSettings
from kmhe.training.soap import Soap

_OPTIMISERS = {"soap": Soap, "adam": torch.optim.AdamW}


def estimation_error(estimates: Tensor, labels: Tensor) -> Tensor:
    """The ARMSE: each row's root mean square error over its known states, averaged over the rows that have any.

    Both are (..., n_x), and an unknown label is NaN.
    """
    known = labels.isfinite()
    squares = torch.where(known, estimates - labels.nan_to_num(), 0).square().sum(dim=-1)
    counts = known.sum(dim=-1)
    row_errors = (squares / counts.clamp(min=1) + 1e-8).sqrt()  # the root has no gradient at 0
    is_labelled = counts > 0
    return (row_errors * is_labelled).sum() / is_labelled.sum().clamp(min=1)


class KoopmanModule(lightning.LightningModule):
    """Trains an `Observer`, and ends with its weights of the best epoch."""

    # The training record: its episodes end to end, with a row of NaN after each.
    inputs: Tensor
    sensors: Tensor
    states: Tensor
    in_episode: Tensor  # false in those rows
    start_rows: Tensor  # where a whole rollout can start

    # What training changes beside the weights. These are buffers, so that a checkpoint keeps them.
    first_guess: Tensor  # regression of z on [y, 1], which is what a window of one row gives
    latest_z: Tensor  # the latest lifted estimate of each row
    best_weights: Tensor
    best_loss: Tensor  # on the validation record
    best_epoch: Tensor

    def __init__(self, settings: KoopmanSettings, episodes: list[Episode]) -> None:
        """The episodes are standardised, and complete but for some of their states."""
        super().__init__()
        self.settings = settings
        u, y, x = (torch.tensor(block).float() for block in join_with_gaps(episodes))
        lengths = [episode.rows for episode in episodes]
        in_episode = torch.cat([torch.arange(rows + 1) < rows for rows in lengths])
        # Rollouts are shortened until half of the rows are in episodes that hold a whole one.
        median_length = int(np.median(np.repeat(lengths, lengths)))
        self.rollout = min(settings.rollout, median_length - 1)
        if self.rollout < 1:
            raise KmheError("The method koopman needs episodes of two rows or more. Check the time column.")
        can_start = in_episode.unfold(0, self.rollout + 1, 1).all(dim=1)
        self.register_buffer("inputs", u, persistent=False)
        self.register_buffer("sensors", y, persistent=False)
        self.register_buffer("states", x, persistent=False)
        self.register_buffer("in_episode", in_episode, persistent=False)
        self.register_buffer("start_rows", can_start.nonzero()[:, 0], persistent=False)

        self.observer = Observer(settings, u.shape[1], y.shape[1], x.shape[1])
        is_labelled = x.isfinite().all(dim=1)
        pairs = (is_labelled[:-1] & is_labelled[1:]).nonzero()[:, 0]
        self.observer.start_linear(x[pairs], u[pairs], y[pairs + 1], x[pairs + 1])
        z_with_zero_latents = functional.pad(x[is_labelled], (0, settings.latent_size))
        self.register_buffer("first_guess", regression(y[is_labelled], z_with_zero_latents))
        self.register_buffer("latest_z", with_ones(y) @ self.first_guess)
        self.register_buffer("best_weights", parameters_to_vector(self.observer.parameters()).detach())
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("best_epoch", torch.tensor(0))

    def on_train_epoch_start(self) -> None:
        rows = self.in_episode.nonzero()[:, 0]
        rows = rows[:: math.ceil(len(rows) / TRAINING.first_guess_rows)]
        self.first_guess = regression(self.sensors[rows], self.latest_z[rows])

    def training_step(self, _update: int) -> Tensor:
        rows = self._draw_rows(self.settings.batch_size)
        batch = self._rollouts(rows)
        faulty = inject_faults(batch, self.settings, self.first_guess, lambda n: self._rollouts(self._draw_rows(n)))
        z = self.observer(batch.z, batch.u, batch.y)
        self.latest_z[rows[1:, faulty:]] = z[:, faulty:].detach()

        reconstruction = self.observer.reconstruction
        error = estimation_error(z @ reconstruction.T, batch.x[1:])
        self.log("train_loss", error, on_step=False, on_epoch=True, batch_size=1)
        latents = z[-1, faulty:, len(reconstruction) :]
        loss = error + TRAINING.latent_weight * _latent_penalty(latents)
        return loss + TRAINING.lifter_weight * self._lifter_loss(z[-1].detach(), reconstruction)

    def _draw_rows(self, count: int) -> Tensor:
        """(T + 1, count): the row numbers of that many rollouts at random."""
        starts = self.start_rows[torch.randint(len(self.start_rows), (count,))]
        return starts + torch.arange(self.rollout + 1)[:, None]

    def _rollouts(self, rows: Tensor) -> Rollouts:
        return Rollouts(self.latest_z[rows[0]], self.inputs[rows], self.sensors[rows], self.states[rows])

    def _lifter_loss(self, z: Tensor, reconstruction: Tensor) -> Tensor:
        """ψ learns to give a state the latents that the estimator would hold there, and D to undo ψ."""
        x = (z @ reconstruction.T).detach()
        lifted = self.observer.lift(x)
        return (lifted - z).square().mean() + (lifted @ reconstruction.T - x).square().mean()

    def validation_step(self, batch: tuple[Tensor, ...]) -> None:
        """Stop early when the loss has not fallen for `patience` epochs."""
        loss = self._score("validation_loss", batch)
        if loss < self.best_loss:
            self.best_loss = torch.tensor(float(loss))
            self.best_epoch = torch.tensor(self.current_epoch)
            self.best_weights = parameters_to_vector(self.observer.parameters()).detach()
        elif self.current_epoch - self.best_epoch >= self.settings.patience:
            self.trainer.should_stop = True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Lightning forgets that a run stopped early, and would train on."""
        saved = checkpoint["state_dict"]
        waited = checkpoint["epoch"] - saved["best_epoch"]
        self.trainer.should_stop = bool(saved["best_loss"].isfinite() and waited >= self.settings.patience)

    def on_fit_end(self) -> None:
        """Unlike `on_train_end`, this is called also for a resumed run with no epoch left."""
        if self.best_loss.isfinite():
            vector_to_parameters(self.best_weights, self.observer.parameters())

    def test_step(self, batch: tuple[Tensor, ...]) -> None:
        self._score("test_loss", batch)

    def _score(self, name: str, batch: tuple[Tensor, ...]) -> Tensor:
        """Log under that name, and return, the estimation error from a cold start."""
        u, y, x = batch
        z = self.observer(with_ones(y[0]) @ self.first_guess, u, y)
        loss = estimation_error(z @ self.observer.reconstruction.T, x[1:])
        self.log(name, loss, batch_size=1)
        return loss

    def configure_optimizers(self) -> Any:
        settings = self.settings
        observer = self.observer
        rate = settings.learning_rate
        groups = [
            {"params": [*observer.scheduler.parameters(), *observer.lifter.parameters()]},
            {"params": [observer.gain], "lr": TRAINING.gain_rate * rate},
            {"params": [observer.reconstruction_change], "lr": TRAINING.reconstruction_rate * rate},
        ]
        optimiser = _OPTIMISERS[settings.optimiser](groups, rate, weight_decay=settings.weight_decay)
        total_updates = settings.epochs * settings.updates_per_epoch

        def rate_factor(update: int) -> float:
            rising = (update + 1) / TRAINING.warm_up_updates
            falling = (1 - update / total_updates) / TRAINING.decaying_share
            return min(1, rising, falling)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, rate_factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        clip_grad_norm_(self.parameters(), TRAINING.max_gradient_norm)

    def loader(self, episodes: list[Episode], *, training: bool) -> DataLoader:
        """Training draws its own rollouts; other records are cut into stretches that run side by side."""
        if training:
            updates: Any = range(self.settings.updates_per_epoch)
            return DataLoader(updates, batch_size=None, generator=torch.Generator())
        length = TRAINING.scored_rows
        stretches = []
        for episode in episodes:
            stretches += [episode.cut(start, start + length) for start in range(0, episode.rows, length)]
        one_batch: Any = [_stack_episodes(stretches)]
        return DataLoader(one_batch, batch_size=None, collate_fn=tuple)

    @torch.no_grad()
    def trajectories(self, episodes: list[Episode]) -> list[Array]:
        """(T, n_z) each: the closed loop's lifted estimates, which replace the noisy states in the Hankel matrices."""
        trajectories = []
        for episode in episodes:
            u, y, _ = _stack_episodes([episode])
            z = with_ones(y[0]) @ self.first_guess
            chunks = [z[None]]
            for start in range(0, episode.rows - 1, TRAINING.trajectory_chunk_rows):
                rows = slice(start, start + TRAINING.trajectory_chunk_rows + 1)
                chunks.append(self.observer(z, u[rows], y[rows]))
                z = chunks[-1][-1]
            trajectories.append(torch.cat(chunks)[:, 0].double().numpy())
        return trajectories


def _latent_penalty(latents: Tensor) -> Tensor:
    """Nothing else keeps a latent from drifting to a large constant, which a cold start could not know."""
    return (latents.abs() - TRAINING.latent_limit).relu().sum(1).mean()


def _stack_episodes(episodes: list[Episode]) -> tuple[Tensor, Tensor, Tensor]:
    """u, y and x as (rows, episodes, n). Past an episode's end there are no labels."""

    def stack(blocks: list[Array], filler: float) -> Tensor:
        return pad_sequence([torch.tensor(block).float() for block in blocks], padding_value=filler)

    u = stack([episode.inputs for episode in episodes], 0.0)
    y = stack([episode.sensors for episode in episodes], 0.0)
    x = stack([episode.states for episode in episodes], np.nan)
    return u, y, x
