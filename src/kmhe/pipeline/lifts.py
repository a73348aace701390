"""Train one method's lift on the pipeline's records."""

from collections.abc import Mapping, Sequence

from kmhe.fitting.building import Signals
from kmhe.fitting.data import TrainingData, with_later_rows
from kmhe.fitting.methods import KOOPMAN, PAPER
from kmhe.fitting.route import training_data
from kmhe.records.record import Episode, Record
from kmhe.training.methods import Trained, train_koopman, train_paper
from kmhe.training.runner import Supervision
from kmhe.training.settings import KoopmanSettings, PaperSettings


def train_lift(
    settings: KoopmanSettings | PaperSettings,
    offline: Record,
    others: Mapping[str, Sequence[Episode]],
    supervision: Supervision | None = None,
) -> tuple[Trained, Signals]:
    """`others` are in plant units, under the pipeline's names; `test` is optional. Returns the lift's scaling too."""
    fold = with_later_rows(training_data(offline), others["validation"])
    view = (PAPER if isinstance(settings, PaperSettings) else KOOPMAN).view(fold)

    def scaled(name: str, *, filled: bool) -> list[Episode]:
        if name not in others:
            return []
        return TrainingData(view.signals, others[name], offline.composite_rows).everything.as_scaled.training(
            filled=filled
        )

    if isinstance(settings, PaperSettings):
        hankel, *parts = (scaled(name, filled=True) for name in ("hankel_training", "validation", "test"))
        longest = max(hankel, key=lambda episode: episode.rows)
        return train_paper(settings, longest, view.training(), parts[0], parts[1], supervision), view.signals
    validation, test = (
        scaled(name, filled=any(span > 1 for span in offline.composite_rows)) for name in ("validation", "test")
    )
    return train_koopman(settings, view.training(), validation, test, supervision), view.signals
