"""Train one method's lift on the pipeline's records."""

from collections.abc import Mapping, Sequence

from kmhe.fitting.completion import completed
from kmhe.records.record import Episode, Scaling
from kmhe.training.methods import Trained, train_koopman, train_paper
from kmhe.training.runner import Supervision
from kmhe.training.settings import KoopmanSettings, PaperSettings


def train_lift(
    settings: KoopmanSettings | PaperSettings,
    records: Mapping[str, Sequence[Episode]],
    supervision: Supervision | None = None,
) -> Trained:
    """`records` are in plant units, under the pipeline's names; `test` is optional."""
    scaling = Scaling.of(records["offline"])
    scaled = {
        name: completed(episodes, scaling, states=isinstance(settings, PaperSettings) or name == "offline")
        for name, episodes in records.items()
    }
    parts = (scaled["offline"], scaled["validation"], scaled.get("test", []), supervision)
    if isinstance(settings, PaperSettings):
        return train_paper(settings, max(scaled["hankel_training"], key=lambda episode: episode.rows), *parts)
    return train_koopman(settings, *parts)
