"""`paper`: the method of Li and Yin as written. z = ψ(x) and v = p ⊗ u, trained by `training/paper.py`."""

from dataclasses import dataclass

from kmhe.errors import KmheError
from kmhe.fitting.cross_validation import Learned
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.methods.base import Method, TrainingJob
from kmhe.mhe.tuning import PaperWeights
from kmhe.training.settings import PaperSettings


@dataclass(frozen=True)
class _QuickSchedule:
    """For `kmhe.fit`, which cannot wait for the paper's. All were chosen to end within minutes."""

    updates: int = 1000
    learning_rate: float = 1e-3  # ten times the paper's
    hankel_rows: int = 2000  # of the record that the second loss uses
    extra_states: int = 20  # n_z − n_x, as in the paper


_QUICK = _QuickSchedule()


class Paper(Method):
    name = "paper"
    TrainingSettings = PaperSettings
    Settings = PaperWeights
    needs_torch = True
    most_folds = 1  # Its training is slow, and there is nothing to choose.
    hankel_record = "hankel_estimation"
    training_records = ("hankel_training",)
    of_paper = True

    def training_settings(self, data: TrainingData, horizon: int | None) -> PaperSettings:
        batches = sum(data.lengths) // PaperSettings.batch_size + 1
        return PaperSettings(
            seed=data.seed,
            epochs=max(_QUICK.updates // batches, 1),
            learning_rate=_QUICK.learning_rate,
            horizon=horizon or PaperWeights.horizon,
            lifted_size=len(data.spans) + _QUICK.extra_states,
        )

    def train(self, fold: Fold, job: TrainingJob) -> Learned:
        from kmhe.training.methods import train_paper

        if not fold.data.signals.columns.inputs:
            raise KmheError("The method paper needs at least one input. Name one in --inputs, or use another method.")
        view = fold.centred
        training = view.training()
        own_record = job.episodes("hankel_training", view, filled=True)
        hankel = max(own_record or training, key=lambda episode: episode.rows)
        if not own_record:
            hankel = hankel.cut(0, _QUICK.hankel_rows)
        validation = job.episodes("validation", view, filled=True)
        test = job.episodes("test", view, filled=True)
        trained = train_paper(job.settings, hankel, training, validation, test, job.supervision)
        return Learned(trained.lift, view.signals.scaling, metrics=trained.metrics)


METHOD = Paper()
