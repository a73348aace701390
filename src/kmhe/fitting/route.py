"""The one route from a record to a checked model, for `fit`, the pipeline and the campaigns alike.

They differ only in the `CrossValidation` that they bring to `fit_model`.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from kmhe.errors import KmheError
from kmhe.fitting.checking import Candidate, first_validated
from kmhe.fitting.cleaning.bounds import Bounds
from kmhe.fitting.cleaning.screening import screen
from kmhe.fitting.cross_validation import CrossValidation
from kmhe.fitting.data import Fold, TrainingData, training_data
from kmhe.fitting.detectability import detectability
from kmhe.fitting.folds import blocked_folds, forward_folds
from kmhe.fitting.methods import get_method
from kmhe.fitting.methods.base import make_candidate, require_packages
from kmhe.fitting.provenance import with_record
from kmhe.fitting.selection import select
from kmhe.fitting.skew import skew_notes, with_skew
from kmhe.mhe.hankel import Layout, check_horizon
from kmhe.online.fitted import Fitted
from kmhe.records.record import Columns, Record

FALLBACKS = ("memory", "linear")


class Fit(NamedTuple):
    """A model, with what its reported errors rest on."""

    model: Fitted
    data: TrainingData
    by_fold: Sequence[tuple[Fold, Fitted]]  # none if the errors are those on its own record


def fit_record(
    record: Record,
    *,
    bounds: Bounds | None = None,
    method: str | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """What `kmhe.fit` does. Every choice is made on held-out rows, and the model then learns from all rows."""
    if method is not None:
        require_packages(get_method(method).lift_method)
    _check_numbers(horizon, seed, record.columns)
    screened = screen(record)
    # The matrices are too small to gain from a second thread, and one makes the result the same on every machine.
    with threadpool_limits(1), progress_bar(shown=progress) as bar:
        data = with_skew(training_data(screened, bounds, int(seed)))
        cv = cross_validation(data, bar, horizon and int(horizon))
        # The model's marks are of the rows as they were read, since a table that is scored later is not screened.
        return fit_model(cv, method, replace(screened, episodes=record.episodes))


def cross_validation(data: TrainingData, progress: tqdm, horizon: int | None = None) -> CrossValidation:
    """On blocked folds and forward ones, for a model that learns from all rows."""
    folds = blocked_folds(data)
    return CrossValidation(folds, data.everything, horizon, progress=progress, forward_folds=forward_folds(data))


def fit_model(cv: CrossValidation, method: str | None, record: Record, fallbacks: Sequence[str] = FALLBACKS) -> Fit:
    """Make a model by the method, or by the best one, and check it. If it fails, the fallbacks are tried in turn.

    The model notes that it was fitted on `record`, and how that was read.
    """
    makers: list[Callable[[], Candidate]] = [partial(select, cv)] if method is None else []
    for name in dict.fromkeys(filter(None, [method, *fallbacks])):
        makers.append(partial(make_candidate, get_method(name), cv))
    with threadpool_limits(1):  # The jobs that are worth sharing out have threads of their own.
        kept = first_validated(makers, cv.final)
    details = replace(
        kept.model.details,
        notes=(*record.notes, *skew_notes(cv.data.signals), *kept.model.details.notes, *cv.notes),
        tried=cv.tried,
        detectability=detectability(cv.final.centred.training(), record.columns.states),
        provenance=with_record(kept.model.details.provenance, record),
        reading=record.reading,
    )
    return Fit(replace(kept.model, details=details), cv.data, kept.by_fold)


def progress_bar(*, shown: bool) -> tqdm:
    return tqdm(total=1, desc="fitting", disable=not shown, leave=False, file=sys.stderr)


def _check_numbers(horizon: object, seed: object, columns: Columns) -> None:
    is_seed = isinstance(seed, int | np.integer) and 0 <= seed < 2**32
    if not (is_seed and isinstance(horizon, int | np.integer | None)):
        raise KmheError("The horizon must be a whole number, and the seed one from 0 to 4294967295.")
    if horizon is not None:
        check_horizon(int(horizon), Layout(len(columns.sensors), len(columns.states), len(columns.inputs), 0))
