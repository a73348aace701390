"""`koopman`: a lift that is trained in closed loop, by `training/koopman.py`.

The trained observer z⁺ = K·[z; v; u; y⁺] is linear in (z, u, v, y). The Hankel matrices hold its own trajectory in
place of the lift of the noisy states, so they span exactly its behaviour, and the estimator recovers K.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kmhe.fitting.cross_validation import Learned
from kmhe.fitting.data import Fold, TrainingData, held_out_episodes
from kmhe.fitting.folds import blocks_of, is_large
from kmhe.fitting.methods.base import Method, TrainingJob
from kmhe.fitting.warm_up import with_warm_up
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode, join_episodes, split_episodes
from kmhe.training.settings import KoopmanSettings


@dataclass(frozen=True)
class _Schedule:
    """How the training follows the record's size. All were tuned on validation rows, for error against time."""

    rows_per_epoch: int = 900  # a large record gets an epoch for every so many rows,
    epochs: tuple[int, int] = (4, 40)  # within these limits
    # A small record is soon overfitted, so it gets a small network and few epochs,
    small: KoopmanSettings = KoopmanSettings(
        epochs=7, patience=3, batch_size=48, learning_rate=0.012, latent_size=12, hidden_size=32, scheduling_size=16
    )
    rows_per_update: int = 8  # with an update for every so many rows over the whole training,
    updates_per_epoch: tuple[int, int] = (40, 100)  # within these limits
    blocks: int = 16  # of the training rows, where no validation record is given,
    stopping_blocks: tuple[int, ...] = (5, 13)  # of which these decide when to stop


_SCHEDULE = _Schedule()


class Koopman(Method):
    name = "koopman"
    TrainingSettings = KoopmanSettings
    needs_torch = True
    restarts = True

    def training_settings(self, data: TrainingData, horizon: int | None) -> KoopmanSettings:
        rows = sum(data.lengths)
        if is_large(data):
            epochs = np.clip(rows // _SCHEDULE.rows_per_epoch, *_SCHEDULE.epochs)
            return KoopmanSettings(seed=data.seed, epochs=int(epochs))
        updates = np.clip(rows / _SCHEDULE.small.epochs / _SCHEDULE.rows_per_update, *_SCHEDULE.updates_per_epoch)
        return replace(_SCHEDULE.small, seed=data.seed, updates_per_epoch=int(updates))

    def train(self, fold: Fold, job: TrainingJob) -> Learned:
        from kmhe.training.methods import train_koopman

        view = fold.uncentred
        filled = bool(fold.data.is_composite.any())  # The loss compares single rows.
        if "validation" in job.records:
            training = view.training()
            validation = job.episodes("validation", view, filled=filled)
        else:
            training, validation = _split_for_early_stopping(view.training())
        test = job.episodes("test", view, filled=filled)
        trained = train_koopman(job.settings, training, validation, test, job.supervision)
        return Learned(trained.lift, view.signals.scaling, trained.trajectories, metrics=trained.metrics)

    def build(self, fold: Fold, tuning: Any, learned: Learned) -> Fitted:
        model = super().build(fold, tuning, learned)
        if not learned.trajectories:
            return model
        return with_warm_up(model, fold.in_units(learned.scaling).training(filled=False), learned.trajectories)

    def reuse(self, model: Fitted, fold: Fold) -> Learned:
        """The trajectories are the model's own estimates, so it never sees the fold's lab values."""
        scaling = model.scaling
        # A trajectory must follow from the readings as they were recorded, with no jumps and no correction.
        steady = replace(model, calibration=model.calibration._replace(rewind=None, instruments=None))
        trajectories = []
        for episode in fold.in_units(scaling).training(filled=False):
            inputs = scaling.inputs.undo(episode.inputs)
            sensors = scaling.sensors.undo(episode.sensors)
            trajectories.append(Engine(steady, in_record=True).run(inputs, sensors, traced=True).lifted)
        return super().reuse(model, fold)._replace(trajectories=trajectories)


def _split_for_early_stopping(episodes: list[Episode]) -> tuple[list[Episode], list[Episode]]:
    """The episodes without the states of a few blocks, and those blocks."""
    whole = join_episodes(episodes)
    lengths = [episode.rows for episode in episodes]
    every_row = np.ones(whole.rows, bool)
    held = np.isin(blocks_of(every_row, _SCHEDULE.blocks), _SCHEDULE.stopping_blocks)
    training = split_episodes(whole._replace(states=np.where(held[:, None], np.nan, whole.states)), lengths)
    stopping = held_out_episodes(whole, held, every_row, lengths)
    return training, [episode for episode in stopping if episode.rows > 1]


METHOD = Koopman()
