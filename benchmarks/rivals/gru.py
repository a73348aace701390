"""A small GRU, as a rival. It gets the same loss, optimiser, linear start and time as `koopman`."""

import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from kmhe.arrays import Array
from kmhe.records.record import Episode
from kmhe.training.koopman import estimation_error
from kmhe.training.observer import regression, with_ones
from kmhe.training.soap import Soap

_BATCH, _ROLLOUT, _COLD_STARTS = 64, 32, 3


class Gru(nn.Module):
    """x̂_k = W·[h_k, y_k, u_{k−1}, 1]. The direct path spares the GRU the linear part."""

    def __init__(self, rows: Tensor, states: Tensor, hidden: int) -> None:
        super().__init__()
        self.cell = nn.GRU(rows.shape[1], hidden)
        is_labelled = states.isfinite().all(dim=1)
        direct = regression(rows[is_labelled], states[is_labelled])
        self.readout = nn.Parameter(torch.cat([torch.zeros(hidden, states.shape[1]), direct]))

    def forward(self, rows: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        path, _ = self.cell(rows, None if memory is None else memory[None])
        return with_ones(torch.cat([path, rows], dim=2)) @ self.readout, path

    def start(self, inputs: int) -> Callable[[Array, Array | None], Array]:
        memory = None

        @torch.no_grad()
        def step(y: Array, u_prev: Array | None) -> Array:
            nonlocal memory
            row = torch.cat([torch.tensor(y), torch.zeros(inputs) if u_prev is None else torch.tensor(u_prev)])
            x, path = self(row.float()[None, None], memory)
            memory = path[-1]
            return x[0, 0].double().numpy()

        return step


def train_gru(episode: Episode, seconds: float, hidden: int, learning_rate: float, seed: int = 0) -> Gru:
    """On one standardised episode, on one thread."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    u, y, x = (torch.tensor(block).float() for block in episode)
    rows, x = torch.cat([y[1:], u[:-1]], dim=1), x[1:]
    gru, passed = Gru(rows, x, hidden), torch.zeros(len(rows), hidden)
    matrices, vectors = ([p for p in gru.parameters() if p.ndim == ndim] for ndim in (2, 1))
    optimisers = (Soap(matrices, learning_rate, 0.1), torch.optim.Adam(vectors, learning_rate))
    began = time.perf_counter()
    while (share := (time.perf_counter() - began) / seconds) < 1:
        at = torch.randint(1, len(rows) - _ROLLOUT, (_BATCH,)) + torch.arange(_ROLLOUT)[:, None]
        memory = passed[at[0] - 1]
        memory[:_COLD_STARTS] = 0
        estimates, path = gru(rows[at], memory)
        passed[at[:, _COLD_STARTS:]] = path[:, _COLD_STARTS:].detach()
        gru.zero_grad()
        estimation_error(estimates, x[at]).backward()
        nn.utils.clip_grad_norm_(gru.parameters(), 1.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = learning_rate * min(1, share / 0.02, (1 - share) / 0.7)
            optimiser.step()
    return gru
