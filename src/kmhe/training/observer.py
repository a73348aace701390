"""The estimator's recursion with its gain set free, which is the form in which `koopman` is trained."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from kmhe.mhe.lift import Lift
from kmhe.mhe.network import GLU, LINEAR, SILU
from kmhe.training.networks import Dense
from kmhe.training.recursion import INPUT_LIMIT, Recursion
from kmhe.training.settings import KoopmanSettings


def with_ones(rows: Tensor) -> Tensor:
    return functional.pad(rows, (0, 1), value=1.0)


def regression(features: Tensor, targets: Tensor) -> Tensor:
    """Ridge coefficients for `with_ones(features)`."""
    features = with_ones(features).double()
    gram = features.T @ features / len(features) + 1e-4 * torch.eye(features.shape[1])
    return torch.linalg.solve(gram, features.T @ targets.double() / len(features)).float()


class Observer(nn.Module):
    """z_k = [z_{k−1}, λ(z_{k−1}, u_{k−1}), u_{k−1}, y_k, 1]·K, with z = [x; latent] and x̂ = D·z."""

    def __init__(self, settings: KoopmanSettings, inputs: int, sensors: int, states: int) -> None:
        super().__init__()
        latent, hidden = settings.latent_size, settings.hidden_size
        self.sizes = (states + latent, settings.scheduling_size, inputs + sensors + 1)
        self.lifter = Dense(states, [(hidden // 2, SILU), (latent, LINEAR)] if latent else [], INPUT_LIMIT)
        layers = [(hidden, GLU), (settings.scheduling_size, SILU)] if settings.scheduling_size else []
        self.scheduler = Dense(states + latent + inputs, layers, INPUT_LIMIT)
        self.gain = nn.Parameter(torch.zeros(sum(self.sizes), states + latent))
        self.reconstruction_change = nn.Parameter(torch.zeros(states, states + latent))

    @property
    def reconstruction(self) -> Tensor:
        return torch.eye(*self.reconstruction_change.shape) + self.reconstruction_change

    @torch.no_grad()
    def start_linear(self, x: Tensor, u: Tensor, y_next: Tensor, x_next: Tensor) -> None:
        """Begin as the best linear one-step estimator, with latents that average the sensors over 2 to 200 rows."""
        states = x.shape[1]
        from_state, _, from_row = self.gain.split(self.sizes)
        linear = regression(torch.cat([x, u, y_next], dim=1), x_next)
        from_state[:states, :states], from_row[:, :states] = linear[:states], linear[states:]
        rates = torch.logspace(-2.3, -0.3, self.sizes[0] - states)
        from_state[states:, states:] = torch.diag(1 - rates)
        from_row[u.shape[1] : -1, states:] = rates * torch.randn(y_next.shape[1], len(rates)) / y_next.shape[1] ** 0.5

    def lift(self, x: Tensor) -> Tensor:
        return torch.cat([x, self.lifter(x)], dim=-1) if self.lifter.activations else x

    def forward(self, z: Tensor, u: Tensor, y: Tensor) -> Tensor:
        """z (batch, n_z) at row 0, and u and y (rows, batch, n), to z at the rows after the first."""
        lifted, scheduled, _ = self.sizes
        driven = with_ones(torch.cat([u[:-1], y[1:]], dim=2)) @ self.gain[lifted + scheduled :]
        first, second = self.scheduler.weights or (torch.zeros(0, lifted + u.shape[2] + 1), torch.zeros(0, 1))
        fixed = with_ones(u[:-1].clamp(-INPUT_LIMIT, INPUT_LIMIT)) @ first[:, lifted:].T
        weights = (first[:, :lifted].T, second[:, :-1].T, second[:, -1], self.gain[: lifted + scheduled])
        return Recursion.apply(z, fixed, driven, *weights)

    def export(self) -> Lift:
        reconstruction = self.reconstruction.detach().double().numpy()
        scheduler = self.scheduler.export(with_constant=True)  # The Hankel matrices need a row for the gain's offset.
        return Lift(self.lifter.export(), scheduler, reconstruction, holds_state=True, kronecker=False)
