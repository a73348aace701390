"""Train a lift by either method. All records here are standardised."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits

from kmhe.arrays import Array
from kmhe.mhe.lift import Lift
from kmhe.records.record import Episode
from kmhe.training.koopman import KoopmanModule
from kmhe.training.paper import PaperModule
from kmhe.training.runner import run
from kmhe.training.settings import KoopmanSettings, Metrics, PaperSettings, Supervision


class Trained(NamedTuple):
    lift: Lift
    trajectories: list[Array]  # for `koopman`, the lifted states of each training episode
    metrics: Metrics


def train_koopman(
    settings: KoopmanSettings,
    training: Sequence[Episode],
    validation: Sequence[Episode] = (),
    test: Sequence[Episode] = (),
    supervision: Supervision | None = None,
) -> Trained:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # The products are too small to gain from a second thread.
    try:
        with threadpool_limits(1), torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            module = KoopmanModule(settings, list(training))
            metrics = run(module, list(training), list(validation), list(test), supervision or Supervision())
            return Trained(module.observer.export(), module.trajectories(list(training)), metrics)
    finally:
        torch.set_num_threads(threads)


def train_paper(
    settings: PaperSettings,
    hankel: Episode,
    training: Sequence[Episode],
    validation: Sequence[Episode] = (),
    test: Sequence[Episode] = (),
    supervision: Supervision | None = None,
) -> Trained:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        module = PaperModule(settings, hankel)
        metrics = run(module, list(training), list(validation), list(test), supervision or Supervision())
    return Trained(module.export(), [], metrics)
