"""The method `paper`: Li and Yin's networks and their two losses, as written.

    z = ψ(x),   v = λ(z, u) ⊗ u       ψ and λ are ReLU networks, and D is a matrix

For a window of N + 1 rows, and the Hankel matrices H of a separate record,

    L1 = Σ_i ‖D·z_i − x_i‖            reconstruction
    L2 = Σ_i ‖D·H(z)_i·α − x_i‖       prediction, with α = [H(u); H(v); H(x)]⁺·[u; v; x]

The loss is L1 + L2, averaged over a batch of windows.

A pseudo-inverse at each update would be slow, and only H(v) changes. So [H(u); H(x)] = U·S·B is factored once, B having
orthonormal rows, and an update orthogonalises only H(v) against B. With vectors as rows,

    β = [u, x]·U·S⁻¹                  α's coordinates in B
    W = H(v) − H(v)·Bᵀ·B              the part of H(v) outside B
    γ = (v − β·B·H(v)ᵀ)·(W·Wᵀ + ridge·I)⁻¹
    α = β·B + γ·W

Source: X. Li and X. Yin, "Learning-based data-enabled moving horizon estimation with application to membrane-based
biological wastewater treatment process". The factoring is kmhe's own.
"""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler

from kmhe.errors import KmheError
from kmhe.mhe.lift import Lift
from kmhe.mhe.network import LINEAR, RELU
from kmhe.records.record import Episode, join_with_gaps
from kmhe.training.constants import TRAINING
from kmhe.training.networks import Dense
from kmhe.training.products import HAS_BFLOAT16, inner
from kmhe.training.settings import PaperSettings


def hankel_matrix(signal: Tensor, depth: int) -> Tensor:
    """(T, n) to (depth·n, T − depth + 1)."""
    by_row = signal.T.contiguous()
    columns = len(signal) - depth + 1
    return torch.cat([by_row[:, i : i + columns] for i in range(depth)])


class PaperModule(lightning.LightningModule):
    """Trains ψ, λ and D."""

    hankel_inputs: Tensor  # (T − 1, n_u)
    hankel_states: Tensor  # (T, n_x)
    basis: Tensor  # B, (rank, T − N)
    basis_transposed: Tensor  # Bᵀ, stored too since the fast product needs contiguous rows
    to_basis: Tensor  # U·S⁻¹

    def __init__(self, settings: PaperSettings, hankel: Episode) -> None:
        super().__init__()
        self.settings = settings
        inputs = torch.tensor(hankel.inputs[:-1])
        states = torch.tensor(hankel.states)
        n_u = inputs.shape[1]
        n_x = states.shape[1]
        n_z = settings.lifted_size
        self.lifter = _relu_network(n_x, settings.lifter_layers, n_z)
        self.scheduler = _relu_network(n_z + n_u, settings.scheduler_layers, settings.scheduling_size)
        self.reconstruction = nn.Linear(n_z, n_x, bias=False)

        fixed_rows = torch.cat([hankel_matrix(inputs, settings.horizon), hankel_matrix(states, settings.horizon + 1)])
        left, singular_values, right = torch.linalg.svd(fixed_rows, full_matrices=False)
        cutoff = TRAINING.rank_tolerance * singular_values[0]
        excited = singular_values > cutoff
        self.ridge = float(cutoff) ** 2
        buffers = {
            "hankel_inputs": inputs,
            "hankel_states": states,
            "basis": right[excited],
            "basis_transposed": right[excited].T,
            "to_basis": left[:, excited] / singular_values[excited],
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer.float().contiguous(), persistent=False)

    def losses(self, u: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u (batch, N, n_u) and x (batch, N + 1, n_x) to L1 and L2."""
        horizon = self.settings.horizon
        with torch.autocast("cpu", torch.bfloat16, enabled=HAS_BFLOAT16 and self.training):
            z = self.lifter(x).float()
            hankel_z = self.lifter(self.hankel_states).float()
            v = self._scheduled_input(z[:, :-1], u).flatten(1)
            hankel_v = hankel_matrix(self._scheduled_input(hankel_z[:-1], self.hankel_inputs), horizon)
        hankel_dz = hankel_matrix(inner(hankel_z, self.reconstruction.weight), horizon + 1)  # D·H(z)

        beta = torch.cat([u.flatten(1), x.flatten(1)], dim=1) @ self.to_basis
        v_in_basis = inner(hankel_v, self.basis)
        v_outside = hankel_v - inner(v_in_basis, self.basis_transposed)  # W
        gram = inner(v_outside, v_outside).double() + self.ridge * torch.eye(len(hankel_v))
        unexplained_v = v - beta @ v_in_basis.T
        gamma = torch.linalg.solve(gram, unexplained_v.double(), left=False).float()
        # α itself is never formed: it has an entry for each column of H.
        predicted = inner(beta, inner(hankel_dz, self.basis)) + gamma @ inner(v_outside, hankel_dz)
        return _window_error(self.reconstruction(z), x), _window_error(predicted.reshape(x.shape), x)

    def _scheduled_input(self, z: Tensor, u: Tensor) -> Tensor:
        """v = λ(z, u) ⊗ u."""
        p = self.scheduler(torch.cat([z, u], dim=-1))
        return (p[..., :, None] * u[..., None, :]).flatten(-2)

    def _score(self, stage: str, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Log both losses and their sum, and return the sum."""
        reconstruction, prediction = self.losses(*batch)
        loss = reconstruction + prediction
        metrics = {
            f"{stage}_loss": loss,
            f"{stage}_loss_reconstruction": reconstruction,
            f"{stage}_loss_prediction": prediction,
        }
        self.log_dict(metrics, on_step=False, on_epoch=True, batch_size=len(batch[0]))
        return loss

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._score("train", batch)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._score("validation", batch)

    def test_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._score("test", batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, fused=True)

    def loader(self, episodes: list[Episode], *, training: bool) -> DataLoader:
        """Batches of the complete windows of the episodes."""
        horizon = self.settings.horizon
        u, _, x = (torch.tensor(block).float() for block in join_with_gaps(episodes))
        is_complete = u.isfinite().all(dim=1) & x.isfinite().all(dim=1)
        can_start = is_complete.unfold(0, horizon + 1, 1).all(dim=1)
        if not can_start.any():
            raise KmheError(f"The method paper needs {horizon + 1} complete rows in a row. Use the method koopman.")

        def gather(starts: list[int]) -> tuple[Tensor, Tensor]:
            rows = torch.tensor(starts)[:, None] + torch.arange(horizon + 1)
            return u[rows[:, :-1]], x[rows]

        starts: Any = can_start.nonzero()[:, 0].tolist()
        batch_size = self.settings.batch_size if training else TRAINING.scoring_batch_size
        sampler = RandomSampler(starts) if training else None
        # With a generator of its own, a loader that a resumed run opens early takes nothing from the seeded stream.
        return DataLoader(starts, batch_size, sampler=sampler, collate_fn=gather, generator=torch.Generator())

    def export(self) -> Lift:
        reconstruction = self.reconstruction.weight.detach().double().numpy()
        return Lift(self.lifter.export(), self.scheduler.export(), reconstruction, holds_state=False, kronecker=True)


def _relu_network(inputs: int, hidden_widths: tuple[int, ...], outputs: int) -> Dense:
    hidden_layers = [(width, RELU) for width in hidden_widths]
    return Dense(inputs, [*hidden_layers, (outputs, LINEAR)])


def _window_error(estimates: Tensor, x: Tensor) -> Tensor:
    """Σ_i ‖estimate_i − x_i‖ over a window's rows, averaged over the batch."""
    return (estimates - x).norm(dim=-1).sum(dim=1).mean()
