"""The estimator's recursion with its gain set free, which is the form in which `koopman` is trained.

Without bounds, the moving horizon estimator is linear in (z, v, u, y). So its gain can be trained as a plain matrix K,
and the Hankel matrices of the trained loop give that gain back. This is kmhe's own. With vectors as rows,

    v_k = λ(z_k, u_k)                        the scheduler: a gated (GLU) layer, then a SiLU layer
    z_{k+1} = [z_k, v_k, u_k, y_{k+1}, 1]·K  K is (n_z + n_v + n_u + n_y + 1, n_z)
    x̂_k = z_k·Dᵀ                             D = [I, 0] + a trained change, (n_x, n_z)
    ψ(x) = [x, lifter(x)]                    the lifter: a SiLU layer, then a linear one

z holds the n_x states and then the latents. The loop does not use ψ, which lifts a user's initial guess.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from kmhe.mhe.lift import Lift
from kmhe.mhe.network import GLU, LINEAR, SILU
from kmhe.training.constants import TRAINING
from kmhe.training.networks import Dense
from kmhe.training.recursion import Recursion
from kmhe.training.settings import KoopmanSettings


def with_ones(rows: Tensor) -> Tensor:
    """(..., n) to (..., n + 1), with a last column of ones."""
    return functional.pad(rows, (0, 1), value=1.0)


def regression(features: Tensor, targets: Tensor) -> Tensor:
    """The ridge coefficients (FᵀF/T + ridge·I)⁻¹·Fᵀ·targets/T, for the T rows of F = `with_ones(features)`."""
    features = with_ones(features).double()
    gram = features.T @ features / len(features) + TRAINING.ridge * torch.eye(features.shape[1])
    return torch.linalg.solve(gram, features.T @ targets.double() / len(features)).float()


class Observer(nn.Module):
    def __init__(self, settings: KoopmanSettings, n_u: int, n_y: int, n_x: int) -> None:
        """With no latents there is no lifter, and with no scheduled input no scheduler."""
        super().__init__()
        self.n_z = n_x + settings.latent_size
        self.n_v = settings.scheduling_size
        lifter_layers = [(settings.hidden_size // 2, SILU), (settings.latent_size, LINEAR)]
        self.lifter = Dense(n_x, lifter_layers if settings.latent_size else [], TRAINING.input_limit)
        scheduler_layers = [(settings.hidden_size, GLU), (self.n_v, SILU)]
        self.scheduler = Dense(self.n_z + n_u, scheduler_layers if self.n_v else [], TRAINING.input_limit)
        self.gain = nn.Parameter(torch.zeros(self.n_z + self.n_v + n_u + n_y + 1, self.n_z))
        self.reconstruction_change = nn.Parameter(torch.zeros(n_x, self.n_z))

    @property
    def reconstruction(self) -> Tensor:
        """D."""
        return torch.eye(*self.reconstruction_change.shape) + self.reconstruction_change

    @torch.no_grad()
    def start_linear(self, x: Tensor, u: Tensor, y_next: Tensor, x_next: Tensor) -> None:
        """Set K to the best linear one-step estimator of x. Each latent starts as a running mean of mixed sensors."""
        n_x = x.shape[1]
        n_u = u.shape[1]
        n_y = y_next.shape[1]
        z_gain = self.gain[: self.n_z]
        signal_gain = self.gain[self.n_z + self.n_v :]  # of [u, y, 1]

        coefficients = regression(torch.cat([x, u, y_next], dim=1), x_next)
        z_gain[:n_x, :n_x] = coefficients[:n_x]
        signal_gain[:, :n_x] = coefficients[n_x:]

        rates = torch.logspace(*TRAINING.latent_log_rates, self.n_z - n_x)
        z_gain[n_x:, n_x:] = torch.diag(1 - rates)
        signal_gain[n_u:-1, n_x:] = rates * torch.randn(n_y, len(rates)) / n_y**0.5

    def lift(self, x: Tensor) -> Tensor:
        """ψ."""
        return torch.cat([x, self.lifter(x)], dim=-1) if self.lifter.activations else x

    def forward(self, z: Tensor, u: Tensor, y: Tensor) -> Tensor:
        """From z (batch, n_z) at row 0, and u and y (rows, batch, n), to z (rows − 1, batch, n_z) at the later rows."""
        n_z = self.n_z
        if self.n_v:
            first_layer, second_layer = self.scheduler.weights
        else:
            first_layer = torch.zeros(0, n_z + u.shape[2] + 1)
            second_layer = torch.zeros(0, 1)

        # The terms without z, for all rows at once. The letters are those of `recursion`.
        signals = with_ones(torch.cat([u[:-1], y[1:]], dim=2))
        d = signals @ self.gain[n_z + self.n_v :]
        clamped_u = u[:-1].clamp(-TRAINING.input_limit, TRAINING.input_limit)
        c = with_ones(clamped_u) @ first_layer[:, n_z:].T

        w1 = first_layer[:, :n_z].T
        w2 = second_layer[:, :-1].T
        b = second_layer[:, -1]
        return Recursion.apply(z, c, d, w1, w2, b, self.gain[: n_z + self.n_v])

    def export(self) -> Lift:
        reconstruction = self.reconstruction.detach().double().numpy()
        scheduler = self.scheduler.export(with_constant=True)  # The Hankel matrices need a row for the gain's offset.
        return Lift(self.lifter.export(), scheduler, reconstruction, holds_state=True, kronecker=False)
