"""Rollouts, the stretches of a record that `koopman` trains on, and the faults that are put into some of them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kmhe.training.constants import TRAINING
from kmhe.training.observer import with_ones
from kmhe.training.settings import KoopmanSettings


class Rollouts(NamedTuple):
    z: Tensor  # the lifted state that each starts from, (batch, n_z)
    u: Tensor  # (rows, batch, n_u)
    y: Tensor  # (rows, batch, n_y)
    x: Tensor  # (rows, batch, n_x), NaN where the lab gave no value


def inject_faults(
    batch: Rollouts, settings: KoopmanSettings, first_guess: Tensor, draw: Callable[[int], Rollouts]
) -> int:
    """Change the first rollouts of the batch in place, so that the observer learns to recover. Return how many.

    `first_guess` (n_y + 1, n_z) regresses z on [y, 1], and `draw(n)` gives n other rollouts at random.
    """
    shares = (settings.cold_starts, settings.wrong_starts, settings.wrong_inputs, settings.extrapolations)
    counts = [round(share * settings.batch_size) for share in shares]
    cold_starts, wrong_starts, wrong_inputs, extrapolations = torch.arange(sum(counts)).split(counts)

    # Nothing is known but the first readings.
    batch.z[cold_starts] = with_ones(batch.y[0, cold_starts]) @ first_guess

    # The start lies toward the state of another time, and is noisy.
    z = batch.z[wrong_starts]
    other_z = draw(len(z)).z
    shift = torch.rand(len(z), 1) * (other_z - z) * TRAINING.wrong_start_shift
    noise = TRAINING.wrong_start_noise * torch.rand(len(z), 1) * torch.randn_like(z)
    batch.z[wrong_starts] += shift + noise

    # The inputs have a constant offset.
    offset_sizes = torch.rand(len(wrong_inputs), 1)
    batch.u[:, wrong_inputs] += offset_sizes * torch.randn(len(wrong_inputs), batch.u.shape[2])

    # Sums of trajectories are trajectories of a linear plant: far from its data, the estimator falls back on that.
    factors = TRAINING.min_extrapolation + torch.rand(len(extrapolations), 1)
    added = draw(len(extrapolations))
    subtracted = draw(len(extrapolations))
    for signal, plus, minus in zip(batch, added, subtracted, strict=True):
        signal[..., extrapolations, :] += factors * (plus - minus)
    return sum(counts)
