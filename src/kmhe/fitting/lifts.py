"""Train the learned lifts on a fold, with settings that suit the record."""

from dataclasses import asdict, replace

import numpy as np

from kmhe.errors import KmheError, needs_extra
from kmhe.fitting.data import Fold, TrainingData, labelled_pieces
from kmhe.fitting.folds import blocks_of, is_large
from kmhe.fitting.methods import KOOPMAN, LEAD_IN_ROWS, PAPER, Learned
from kmhe.online.provenance import Provenance
from kmhe.records.record import Episode, joined, separated
from kmhe.training.settings import KoopmanSettings, PaperSettings

_ROWS_PER_EPOCH, _EPOCHS, _EPOCHS_OF_SMALL = 900, (4, 40), 7
_UPDATES_OF_SMALL = (40, 100)  # in an epoch
_STOPPING_BLOCKS = 16  # of which two decide when to stop
_PAPER_UPDATES, _PAPER_HANKEL_ROWS = 1000, 2000


def require_torch(method: str) -> None:
    with needs_extra("train", f"The method {method}"):
        import kmhe.training.methods  # noqa: F401


def koopman_settings(data: TrainingData) -> KoopmanSettings:
    epochs = int(np.clip(sum(data.lengths) // _ROWS_PER_EPOCH, *_EPOCHS))
    settings = KoopmanSettings(seed=data.seed, epochs=epochs)
    if is_large(data):
        return settings
    small = replace(settings, batch_size=48, learning_rate=0.012, latent_size=12, hidden_size=32, scheduling_size=16)
    updates = int(np.clip(sum(data.lengths) / _EPOCHS_OF_SMALL / 8, *_UPDATES_OF_SMALL))
    return replace(small, epochs=_EPOCHS_OF_SMALL, updates_per_epoch=updates, patience=3)


def train_koopman(fold: Fold, settings: KoopmanSettings) -> Learned:
    from kmhe.training import methods

    trained = methods.train_koopman(settings, *_with_stopping_rows(KOOPMAN.view(fold).training()))
    return Learned(trained.lift, trained.trajectories, Provenance(training=asdict(settings)))


def _with_stopping_rows(episodes: list[Episode]) -> tuple[list[Episode], list[Episode]]:
    """The episodes without the states of a few blocks, and those blocks, each after some rows that warm it up."""
    whole, lengths = joined(episodes), [episode.rows for episode in episodes]
    held = blocks_of(np.ones(whole.rows, bool), _STOPPING_BLOCKS) % 8 == 5
    training = separated(whole._replace(states=np.where(held[:, None], np.nan, whole.states)), lengths)
    stopping = labelled_pieces(whole, held, np.ones_like(held), lengths, LEAD_IN_ROWS)
    return training, [episode for episode in stopping if episode.rows > 1]


def paper_settings(data: TrainingData, horizon: int) -> PaperSettings:
    """The paper's networks and losses, on a shorter and quicker schedule."""
    columns = data.signals.columns
    if not columns.inputs:
        raise KmheError(
            "The method paper schedules on the inputs, so it needs some. Name inputs, or use another method."
        )
    epochs = max(_PAPER_UPDATES // (sum(data.lengths) // PaperSettings.batch_size + 1), 1)
    size = len(columns.states) + 20
    return PaperSettings(seed=data.seed, epochs=epochs, learning_rate=1e-3, horizon=horizon, lifted_size=size)


def train_paper(fold: Fold, settings: PaperSettings) -> Learned:
    from kmhe.training import methods

    episodes = PAPER.view(fold).training()
    hankel = max(episodes, key=lambda episode: episode.rows).cut(0, _PAPER_HANKEL_ROWS)
    return Learned(methods.train_paper(settings, hankel, episodes).lift, (), Provenance(training=asdict(settings)))
