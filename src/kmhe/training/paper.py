"""The method `paper`: Li and Yin's two losses, as written."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler

from kmhe.errors import KmheError
from kmhe.mhe.lift import Lift
from kmhe.mhe.network import LINEAR, RELU
from kmhe.records.record import Episode, joined_with_gaps
from kmhe.training.networks import Dense
from kmhe.training.products import HAS_BFLOAT16, inner
from kmhe.training.settings import PaperSettings

# Directions of the Hankel stack weaker than this, relative to the strongest, are rounding noise in the record.
_RANK_TOLERANCE = 1e-4


def hankel_matrix(signal: Tensor, depth: int) -> Tensor:
    """(T, n) to (depth·n, T − depth + 1)."""
    by_row = signal.T.contiguous()
    return torch.cat([by_row[:, i : len(signal) - depth + 1 + i] for i in range(depth)])


class PaperModule(lightning.LightningModule):
    """L1 = Σ‖D·z_i − x_i‖ and L2 = Σ‖D·H(z)_i·α − x_i‖, with α = [H(u); H(v); H(x)]⁺·[u; v; x].

    The rows of u and x never change, so their orthonormal basis is found once; a step orthogonalises only those of v.
    """

    hankel_inputs: Tensor
    hankel_states: Tensor
    basis: Tensor
    basis_by_column: Tensor
    to_basis: Tensor

    def __init__(self, settings: PaperSettings, hankel: Episode) -> None:
        super().__init__()
        self.settings = settings
        inputs, states = torch.tensor(hankel.inputs[:-1]), torch.tensor(hankel.states)
        n_u, n_x, n_z = inputs.shape[1], states.shape[1], settings.lifted_size
        self.lifter = Dense(n_x, [*((width, RELU) for width in settings.lifter_layers), (n_z, LINEAR)])
        hidden = [(width, RELU) for width in settings.scheduler_layers]
        self.scheduler = Dense(n_z + n_u, [*hidden, (settings.scheduling_size, LINEAR)])
        self.reconstruction = nn.Linear(n_z, n_x, bias=False)

        fixed = torch.cat([hankel_matrix(inputs, settings.horizon), hankel_matrix(states, settings.horizon + 1)])
        left, sizes, right = torch.linalg.svd(fixed, full_matrices=False)
        excited = sizes > _RANK_TOLERANCE * sizes[0]
        self.ridge = float(_RANK_TOLERANCE * sizes[0]) ** 2
        buffers = {
            "hankel_inputs": inputs,
            "hankel_states": states,
            "basis": right[excited],
            "basis_by_column": right[excited].T,
            "to_basis": left[:, excited] / sizes[excited],
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer.float().contiguous(), persistent=False)

    def scheduled(self, z: Tensor, u: Tensor) -> Tensor:
        p = self.scheduler(torch.cat([z, u], dim=-1))
        return (p[..., :, None] * u[..., None, :]).flatten(-2)

    def losses(self, u: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u (batch, N, n_u) and x (batch, N + 1, n_x) to L1 and L2."""
        horizon = self.settings.horizon
        with torch.autocast("cpu", torch.bfloat16, enabled=HAS_BFLOAT16 and self.training):
            z, hankel_z = self.lifter(x).float(), self.lifter(self.hankel_states).float()
            v = self.scheduled(z[:, :-1], u).flatten(1)
            hankel_v = hankel_matrix(self.scheduled(hankel_z[:-1], self.hankel_inputs), horizon)
        hankel_x = hankel_matrix(inner(hankel_z, self.reconstruction.weight), horizon + 1)

        coordinates = torch.cat([u.flatten(1), x.flatten(1)], dim=1) @ self.to_basis
        v_in_basis = inner(hankel_v, self.basis)
        v_beyond = hankel_v - inner(v_in_basis, self.basis_by_column)
        gram = inner(v_beyond, v_beyond).double() + self.ridge * torch.eye(len(hankel_v))
        unexplained = v - coordinates @ v_in_basis.T
        beyond = torch.linalg.solve(gram, unexplained.double(), left=False).float()
        predicted = inner(coordinates, inner(hankel_x, self.basis)) + beyond @ inner(v_beyond, hankel_x)

        def loss(estimate: Tensor) -> Tensor:
            return (estimate - x).norm(dim=-1).sum(dim=1).mean()

        return loss(self.reconstruction(z)), loss(predicted.reshape(x.shape))

    def _logged_loss(self, part: str, batch: tuple[Tensor, Tensor]) -> Tensor:
        reconstruction, prediction = self.losses(*batch)
        values = {
            "loss": reconstruction + prediction,
            "loss_reconstruction": reconstruction,
            "loss_prediction": prediction,
        }
        named = {f"{part}_{name}": value for name, value in values.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(batch[0]))
        return values["loss"]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._logged_loss("train", batch)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._logged_loss("validation", batch)

    def test_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._logged_loss("test", batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, fused=True)

    def loader(self, episodes: list[Episode], *, training: bool) -> DataLoader:
        """Batches of the complete windows of the episodes."""
        horizon = self.settings.horizon
        u, x = (torch.tensor(block).float() for block in joined_with_gaps(episodes)[::2])
        complete = (u.isfinite().all(dim=1) & x.isfinite().all(dim=1)).unfold(0, horizon + 1, 1).all(dim=1)
        if not complete.any():
            raise KmheError(f"The method paper needs {horizon + 1} complete rows in a row. Use the method koopman.")

        def gather(starts: list[int]) -> tuple[Tensor, Tensor]:
            rows = torch.tensor(starts)[:, None] + torch.arange(horizon + 1)
            return u[rows[:, :-1]], x[rows]

        starts: Any = complete.nonzero()[:, 0].tolist()
        size, order = (self.settings.batch_size, RandomSampler(starts)) if training else (4096, None)
        # With a generator of its own, a loader that a resumed run opens early takes nothing from the seeded stream.
        return DataLoader(starts, size, sampler=order, collate_fn=gather, generator=torch.Generator())

    def export(self) -> Lift:
        reconstruction = self.reconstruction.weight.detach().double().numpy()
        return Lift(self.lifter.export(), self.scheduler.export(), reconstruction, holds_state=False, kronecker=True)
