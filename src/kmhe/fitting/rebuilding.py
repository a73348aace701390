"""The same lift on another Hankel record or horizon, as the campaigns need."""

from collections.abc import Sequence
from functools import partial

from kmhe.fitting.building import Signals
from kmhe.fitting.checking import check_candidate
from kmhe.fitting.cross_validation import CrossValidation, Pretrained
from kmhe.fitting.data import TrainingData
from kmhe.fitting.folds import holdout_fold
from kmhe.fitting.methods import get_method
from kmhe.fitting.methods.base import make_candidate
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode


def rebuild(
    model: Fitted,
    hankel: Sequence[Episode],
    validation: Sequence[Episode],
    horizon: int | None = None,
    lift_source: Fitted | None = None,
) -> Fitted:
    """Episodes are in plant units. No network is trained, but what the method tunes on held-out rows is tuned again.

    A method that takes its lift from another, as `blend` does, needs a model of that one as `lift_source`.
    """
    method = get_method(model.details.method)
    trainer = method.lift_method
    fold = holdout_fold(TrainingData(Signals.of(model), hankel), validation)
    cv = CrossValidation(
        folds=[fold],
        final=fold,
        horizon=horizon or model.problem.horizon,
        settings={method.section: model.details.tuning},
        pretrained={trainer.name: Pretrained(partial(trainer.reuse, lift_source or model), fold)},
    )
    rebuilt = check_candidate(make_candidate(method, cv), fold).model
    return rebuilt.with_details(detectability=model.details.detectability, reading=model.details.reading)
