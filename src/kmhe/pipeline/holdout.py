"""The pipeline's way into `fitting/route.py`: one fold, which holds out the validation record.

The stages and the campaigns' cells share these functions, which read and write no file.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from kmhe.fitting.cleaning.bounds import Bounds
from kmhe.fitting.cross_validation import CrossValidation, Learned, Pretrained
from kmhe.fitting.data import Fold, training_data
from kmhe.fitting.folds import holdout_fold
from kmhe.fitting.methods.base import Method, TrainingJob, train_lift
from kmhe.fitting.route import fit_model
from kmhe.online.fitted import Fitted
from kmhe.pipeline.params import Params
from kmhe.records.record import Episode, Record
from kmhe.training.settings import Supervision

Records = Mapping[str, Sequence[Episode]]  # in plant units, by the pipeline's names


def train_on(params: Params, method: Method, plant: Record, records: Records, supervision: Supervision) -> Learned:
    """The method's lift, from the offline record. `plant` gives the columns, the period and the composite samples."""
    trainer = method.lift_method
    settings = getattr(params.train, trainer.name, None)
    fold = _fold(params, plant, records, "offline")
    return train_lift(trainer, fold, TrainingJob(settings, records, supervision))


def build_on(
    params: Params,
    method: Method,
    plant: Record,
    records: Records,
    learned: Learned | None,
    fallbacks: Sequence[str] = ("linear",),
) -> Fitted:
    """The method's model, on the lift that was trained for it, if it has one to train.

    One that does far worse on its own record than on the validation record gives way to the `fallbacks`.
    """
    fold = _fold(params, plant, records, method.hankel_record)
    if learned is None and method.hankel_record != "offline":  # Its units are still those of the offline record.
        learned = train_on(params, method, plant, records, Supervision())
    pretrained = {method.lift_method.name: Pretrained(lambda _: learned, fold)} if learned else {}
    cv = CrossValidation([fold], fold, settings=dict(params.build), pretrained=pretrained)
    return fit_model(cv, method.name, plant, fallbacks).model


def state_bounds(params: Params) -> Bounds | None:
    if params.build.bounds is None and params.data.source == "simulated":
        return {"*": (0, None)}
    return params.build.bounds


def _fold(params: Params, plant: Record, records: Records, learning: str) -> Fold:
    """It learns from the record of that name, standardised as the offline record is."""
    data = training_data(replace(plant, episodes=tuple(records["offline"])), state_bounds(params))
    if learning != "offline":
        data = replace(data, episodes=records[learning])
    return holdout_fold(data, records["validation"])
