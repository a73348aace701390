"""The method `koopman`: train the lift on the estimator's own error, in closed loop."""

import math
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import DataLoader

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.record import Episode, joined_with_gaps
from kmhe.training.observer import Observer, regression, with_ones
from kmhe.training.settings import KoopmanSettings
from kmhe.training.soap import Soap

_WARM_UP_UPDATES, _DECAYING_SHARE = 50, 0.7
_GAIN_RATE, _RECONSTRUCTION_RATE = 0.3, 0.02  # relative to the networks' learning rate
_LIFTER_WEIGHT = 0.01
_LATENT_WEIGHT, _LATENT_SIZE = 0.003, 4.0
_SCORED_ROWS = 672


class Rollouts(NamedTuple):
    """Stretches of a record, (rows, batch, n), and the lifted state that each starts from."""

    z: Tensor
    u: Tensor
    y: Tensor
    x: Tensor


def estimation_error(estimates: Tensor, labels: Tensor) -> Tensor:
    """ARMSE against the recorded states, where there are any."""
    known = labels.isfinite()
    squares = torch.where(known, estimates - labels.nan_to_num(), 0).square().sum(dim=-1)
    counts = known.sum(dim=-1)
    return ((squares / counts.clamp(min=1) + 1e-8).sqrt() * (counts > 0)).sum() / (counts > 0).sum().clamp(min=1)


class KoopmanModule(lightning.LightningModule):
    """Each rollout starts where an earlier one passed, so short rollouts see the errors of a long run."""

    inputs: Tensor
    sensors: Tensor
    states: Tensor
    present: Tensor  # false in the row after each episode
    starts: Tensor
    passed: Tensor  # the latest lifted estimate of each row
    best_weights: Tensor
    best_epoch: Tensor  # its validation loss and its number
    first_guess: Tensor  # regression of z on y, which is what a window of one row gives

    def __init__(self, settings: KoopmanSettings, episodes: list[Episode]) -> None:
        """The episodes are standardised, and complete but for some of their states."""
        super().__init__()
        self.settings = settings
        u, y, x = (torch.tensor(block).float() for block in joined_with_gaps(episodes))
        lengths = [episode.rows for episode in episodes]
        present = torch.cat([torch.arange(rows + 1) < rows for rows in lengths])
        # Half of the rows are in episodes that hold a whole rollout.
        self.rollout = min(settings.rollout, int(np.median(np.repeat(lengths, lengths))) - 1)
        if self.rollout < 1:
            raise KmheError("The method koopman needs episodes of two rows or more. Check the time column.")
        starts = present.unfold(0, self.rollout + 1, 1).all(dim=1).nonzero()[:, 0]
        for name, buffer in {"inputs": u, "sensors": y, "states": x, "present": present, "starts": starts}.items():
            self.register_buffer(name, buffer, persistent=False)

        self.observer = Observer(settings, u.shape[1], y.shape[1], x.shape[1])
        labelled = x.isfinite().all(dim=1)
        pairs = (labelled[:-1] & labelled[1:]).nonzero()[:, 0]
        self.observer.start_linear(x[pairs], u[pairs], y[pairs + 1], x[pairs + 1])
        first_guess = regression(y[labelled], torch.nn.functional.pad(x[labelled], (0, settings.latent_size)))
        self.register_buffer("first_guess", first_guess)
        self.register_buffer("passed", with_ones(y) @ first_guess)
        # Buffers, so that a checkpoint keeps them.
        self.register_buffer("best_weights", parameters_to_vector(self.observer.parameters()).detach())
        self.register_buffer("best_epoch", torch.tensor([math.inf, 0.0]))

    def _draw(self, count: int) -> tuple[Tensor, Rollouts]:
        rows = self.starts[torch.randint(len(self.starts), (count,))] + torch.arange(self.rollout + 1)[:, None]
        return rows, Rollouts(self.passed[rows[0]], self.inputs[rows], self.sensors[rows], self.states[rows])

    def _rehearse_trouble(self, batch: Rollouts) -> int:
        """Spoil the first rollouts of the batch in place, and count them."""
        s = self.settings
        shares = (s.cold_starts, s.wrong_starts, s.wrong_inputs, s.extrapolations)
        counts = [round(share * s.batch_size) for share in shares]
        cold, wrong_start, wrong_input, extrapolated = torch.arange(sum(counts)).split(counts)

        batch.z[cold] = with_ones(batch.y[0, cold]) @ self.first_guess

        z, elsewhere = batch.z[wrong_start], self._draw(counts[1])[1].z
        batch.z[wrong_start] += torch.rand(len(z), 1) * (elsewhere - z) / 2 + 0.15 * torch.rand(
            len(z), 1
        ) * torch.randn_like(z)

        batch.u[:, wrong_input] += torch.rand(counts[2], 1) * torch.randn(counts[2], batch.u.shape[2])

        # Sums of trajectories are trajectories of a linear plant: far from its data, the estimator falls back on that.
        reach = 0.5 + torch.rand(counts[3], 1)
        for block, plus, minus in zip(batch, self._draw(counts[3])[1], self._draw(counts[3])[1], strict=True):
            block[..., extrapolated, :] += reach * (plus - minus)
        return sum(counts)

    def training_step(self, _update: int) -> Tensor:
        rows, batch = self._draw(self.settings.batch_size)
        spoiled = self._rehearse_trouble(batch)
        path, reconstruction = self.observer(batch.z, batch.u, batch.y), self.observer.reconstruction
        self.passed[rows[1:, spoiled:]] = path[:, spoiled:].detach()
        loss = estimation_error(path @ reconstruction.T, batch.x[1:])
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1)

        # Nothing else keeps a latent from wandering off with a constant, which a start cannot know.
        loss = (
            loss
            + _LATENT_WEIGHT * (path[-1, spoiled:, len(reconstruction) :].abs() - _LATENT_SIZE).relu().sum(1).mean()
        )

        # ψ learns to give a state the latents that the estimator would hold there, and D to undo ψ.
        x, z = (path[-1] @ reconstruction.T).detach(), path[-1].detach()
        lifted = self.observer.lift(x)
        return loss + _LIFTER_WEIGHT * ((lifted - z).square().mean() + (lifted @ reconstruction.T - x).square().mean())

    def on_train_epoch_start(self) -> None:
        self.first_guess = regression(self.sensors[self.present], self.passed[self.present])

    def _scored(self, name: str, batch: tuple[Tensor, ...]) -> Tensor:
        u, y, x = batch
        path = self.observer(with_ones(y[0]) @ self.first_guess, u, y)
        loss = estimation_error(path @ self.observer.reconstruction.T, x[1:])
        self.log(name, loss, batch_size=1)
        return loss

    def validation_step(self, batch: tuple[Tensor, ...]) -> None:
        """Stop early when the loss has not fallen for `patience` epochs."""
        loss = self._scored("validation_loss", batch)
        if loss < self.best_epoch[0]:
            self.best_epoch = torch.tensor([loss, self.current_epoch])
            self.best_weights = parameters_to_vector(self.observer.parameters()).detach()
        elif self.current_epoch - self.best_epoch[1] >= self.settings.patience:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if self.best_epoch[0].isfinite():
            vector_to_parameters(self.best_weights, self.observer.parameters())

    def test_step(self, batch: tuple[Tensor, ...]) -> None:
        self._scored("test_loss", batch)

    def configure_optimizers(self) -> Any:
        s, observer = self.settings, self.observer
        groups = [
            {"params": [*observer.scheduler.parameters(), *observer.lifter.parameters()]},
            {"params": [observer.gain], "lr": _GAIN_RATE * s.learning_rate},
            {"params": [observer.reconstruction_change], "lr": _RECONSTRUCTION_RATE * s.learning_rate},
        ]
        optimiser = {"soap": Soap, "adam": torch.optim.AdamW}[s.optimiser](
            groups, s.learning_rate, weight_decay=s.weight_decay
        )
        total = s.epochs * s.updates_per_epoch
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda update: min(1, (update + 1) / _WARM_UP_UPDATES, (1 - update / total) / _DECAYING_SHARE)
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def loader(self, episodes: list[Episode], *, training: bool) -> DataLoader:
        """Training draws its own rollouts; other records are cut into stretches that run side by side."""
        if training:
            return DataLoader(range(self.settings.updates_per_epoch), batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
        pieces = [e.cut(start, start + _SCORED_ROWS) for e in episodes for start in range(0, e.rows, _SCORED_ROWS)]
        return DataLoader([_side_by_side(pieces)], batch_size=None, collate_fn=tuple)  # type: ignore[arg-type]

    @torch.no_grad()
    def trajectories(self, episodes: list[Episode]) -> list[Array]:
        """(T, n_z) each: the closed loop's lifted estimates, which replace the noisy states in the Hankel matrices."""
        paths = []
        for episode in episodes:
            u, y, _ = _side_by_side([episode])
            path = [(with_ones(y[0]) @ self.first_guess)[None]]
            for start in range(0, episode.rows - 1, 4096):
                path.append(self.observer(path[-1][-1], u[start : start + 4097], y[start : start + 4097]))
            paths.append(torch.cat(path)[:, 0].double().numpy())
        return paths


def _side_by_side(episodes: list[Episode]) -> tuple[Tensor, ...]:
    """u, y and x as (rows, episodes, n). Past an episode's end there are no labels."""
    pad = torch.nn.utils.rnn.pad_sequence
    return tuple(
        pad([torch.tensor(block).float() for block in blocks], padding_value=filler)
        for blocks, filler in zip(zip(*episodes, strict=True), (0.0, 0.0, np.nan), strict=True)
    )
