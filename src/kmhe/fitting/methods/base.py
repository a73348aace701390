"""What a method is: a way to learn a lift, and to build a Hankel estimator on it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import zip_longest
from typing import Any, ClassVar

from kmhe.arrays import Array
from kmhe.errors import needs_extra
from kmhe.fitting.building import build
from kmhe.fitting.checking import Candidate
from kmhe.fitting.cross_validation import CrossValidation, Learned
from kmhe.fitting.data import Fold, TrainingData, View
from kmhe.fitting.replay import replay
from kmhe.mhe.lift import Lift
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted
from kmhe.online.provenance import Provenance
from kmhe.records.record import Episode
from kmhe.training.settings import Supervision


@dataclass(frozen=True)
class TrainingJob:
    settings: Any = None  # the method's `TrainingSettings`
    records: Mapping[str, Sequence[Episode]] = field(default_factory=dict)  # the pipeline's others, in plant units
    supervision: Supervision = Supervision()

    def episodes(self, record: str, view: View, *, filled: bool) -> list[Episode]:
        """One of `records` in the view's units, or nothing if it was not given."""
        if not self.records.get(record):
            return []
        data = TrainingData(view.signals, self.records[record], view.fold.data.composite_rows)
        return data.everything.in_units(view.signals.scaling).training(filled=filled)


class Method:
    """As it stands it has no lift, z = x, and fixed weights. A subclass overrides what it does differently."""

    name: ClassVar[str]  # that of its module
    TrainingSettings: ClassVar[type | None] = None  # a frozen dataclass: `train.NAME` in params.yaml
    Settings: ClassVar[type] = NoiseVariances  # and `build.NAME`
    needs_torch: ClassVar[bool] = False
    restarts: ClassVar[bool] = False  # whether its memory is so long that it should restart after an upset
    most_folds: ClassVar[int | None] = None  # that it is tested on
    # In the pipeline:
    hankel_record: ClassVar[str] = "offline"
    training_records: ClassVar[tuple[str, ...]] = ()  # that `train` needs besides offline, validation and test
    of_paper: ClassVar[bool] = False  # whether `make paper` makes it

    @property
    def section(self) -> str:
        """The key of its `Settings` in params.yaml, which it may share with another method."""
        return self.name

    @property
    def lift_method(self) -> "Method":
        """The method whose `train` gives its lift."""
        return self

    def training_settings(self, data: TrainingData, horizon: int | None) -> Any:
        """Those that suit the record, where params.yaml gives none."""
        return self.TrainingSettings() if self.TrainingSettings else None

    def train(self, fold: Fold, job: TrainingJob) -> Learned:
        """Learn the lift from the rows that the fold does not hold out."""
        return Learned(Lift.identity(len(fold.data.spans)), fold.centred.signals.scaling)

    def reuse(self, model: Fitted, fold: Fold) -> Learned:
        """What `train` gave for a model of this method, made ready for the rows of another fold."""
        return Learned(model.lift, model.scaling, provenance=model.details.provenance)

    def tune(self, cv: CrossValidation) -> Any:
        """All that `build` needs and every fold shares. It may be chosen on held-out rows."""
        settings = cv.settings.get(self.section) or self.Settings()
        return replace(settings, horizon=cv.horizon or settings.horizon)

    def build(self, fold: Fold, tuning: Any, learned: Learned) -> Fitted:
        """The estimator on the Hankel matrices of the rows that the fold does not hold out."""
        view = fold.in_units(learned.scaling)
        episodes = view.training(filled=not learned.trajectories)
        lifted = [learned.lift(episode, z) for episode, z in zip_longest(episodes, learned.trajectories)]
        return build(view.signals, learned.lift, lifted, Details(self.name, tuning, provenance=learned.provenance))


def train_lift(method: Method, fold: Fold, job: TrainingJob) -> Learned:
    """`method.train`, with a record of its settings."""
    require_packages(method)
    learned = method.train(fold, job)
    return learned._replace(provenance=Provenance(training=asdict(job.settings) if job.settings else {}))


def require_packages(method: Method) -> None:
    if method.needs_torch:
        with needs_extra("train", f"The method {method.name}"):
            import kmhe.training.methods  # noqa: F401


def tested_folds(method: Method, cv: CrossValidation) -> Sequence[Fold]:
    if pretrained := cv.pretrained.get(method.lift_method.name):
        return [pretrained.unseen]
    return cv.folds[: method.most_folds]


def make_model(method: Method, cv: CrossValidation, fold: Fold, tuning: Any) -> Fitted:
    """The lift is trained here, unless `cv` has it."""
    trainer = method.lift_method
    key = (trainer.name, fold)
    if key not in cv.lifts and trainer.name in cv.pretrained:
        cv.lifts[key] = cv.pretrained[trainer.name].for_fold(fold)
    elif key not in cv.lifts:
        cv.lifts[key] = train_lift(trainer, fold, TrainingJob(trainer.training_settings(cv.data, cv.horizon)))
    return method.build(fold, tuning, cv.lifts[key])


def make_candidate(method: Method, cv: CrossValidation, tuning: Any = None) -> Candidate:
    """The final model, and one that is made in the same way for each fold."""
    tuning = method.tune(cv) if tuning is None else tuning
    tested = tested_folds(method, cv)
    distinct = list(dict.fromkeys([*tested, cv.final]))
    models = {fold: make_model(method, cv, fold, tuning) for fold in cv.with_progress(distinct, method.name)}
    return Candidate(models[cv.final], [(fold, models[fold]) for fold in tested], method.restarts)


def held_out_estimates(method: Method, cv: CrossValidation, folds: Sequence[Fold]) -> Array:
    """(T, n_x) each fold's held rows as its own model estimates them, and NaN elsewhere."""
    tuning = method.tune(cv)
    models = [(make_model(method, cv, fold, tuning), fold.held) for fold in cv.with_progress(folds, method.name)]
    return replay(cv.data, models).x
