"""The one route from a record to a checked model, for `fit`, the pipeline and the flows alike."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from kmhe.errors import KmheError
from kmhe.fitting.building import Signals
from kmhe.fitting.candidates import Candidates
from kmhe.fitting.checking import Candidate, first_validated
from kmhe.fitting.cleaning.bounds import Bounds, resolve_bounds
from kmhe.fitting.cleaning.screening import screen
from kmhe.fitting.cleaning.slow_sensors import cycles
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.detectability import detectability
from kmhe.fitting.provenance import with_record
from kmhe.mhe.hankel import Layout, check_horizon
from kmhe.online.fitted import Fitted
from kmhe.records.record import Record, Scaling

# For each `method`: what to make, and what to fall back on.
_PLANS: dict[str | None, tuple[Callable[[Candidates], Candidate], ...]] = {
    "koopman": (Candidates.koopman, Candidates.memory, Candidates.linear),
    "paper": (Candidates.paper, Candidates.memory, Candidates.linear),
    "linear": (Candidates.linear, Candidates.memory),
    "memory": (Candidates.memory, Candidates.linear),
    None: (Candidates.best, Candidates.memory, Candidates.linear),
}


class Fit(NamedTuple):
    """A model, with what its reported errors rest on."""

    model: Fitted
    data: TrainingData
    by_fold: Sequence[tuple[Fold, Fitted]]  # none if the errors are those on its own record


def training_data(record: Record, bounds: Bounds | None = None, seed: int = 0) -> TrainingData:
    limits = resolve_bounds(bounds, record.columns.states)
    signals = Signals(record.columns, record.period, Scaling.of(record.episodes), limits, cycles(record.episodes))
    return TrainingData(signals, record.episodes, record.composite_rows, seed)


def fit_record(record: Record, **settings: Any) -> Fitted:
    """The model of `fit_with_folds`."""
    return fit_with_folds(record, **settings).model


def fit_with_folds(
    record: Record,
    *,
    bounds: Bounds | None = None,
    method: str | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """Every choice is made on blocked folds. The model is then fitted on all rows."""
    if not (isinstance(method, str | None) and method in _PLANS):
        raise KmheError(f"There is no method {method!r}. Choose one of {', '.join(filter(None, _PLANS))}.")
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32 and isinstance(horizon, int | np.integer | None)):
        raise KmheError("The horizon must be a whole number, and the seed one from 0 to 4294967295.")
    record, columns = screen(record), record.columns
    if horizon is not None:
        check_horizon(
            horizon := int(horizon), Layout(len(columns.sensors), len(columns.states), len(columns.inputs), 0)
        )
    data = training_data(record, bounds, int(seed))
    # The matrices are too small to gain from a second thread, and one makes the result the same on every machine.
    with threadpool_limits(1), tqdm(total=1, desc="fitting", disable=not progress, leave=False, file=sys.stderr) as bar:
        candidates = Candidates(data, horizon, bar)
        makers = (partial(plan, candidates) for plan in _PLANS[method])
        kept = first_validated(makers, data.everything)
        model = _described(kept.model, data.everything, record)
    model = model.with_details(notes=(*model.details.notes, *candidates.notes), tried=candidates.tried)
    return Fit(model, data, kept.by_fold)


def finished(candidates: Iterable[Callable[[], Candidate]], learning: Fold, record: Record) -> Fitted:
    """The first candidate that passes its check, with what it has to say of itself and of `record`."""
    return _described(first_validated(candidates, learning).model, learning, record)


def _described(model: Fitted, learning: Fold, record: Record) -> Fitted:
    return model.with_details(
        notes=(*record.notes, *model.details.notes),
        detectability=detectability(learning.centred.training(), record.columns.states),
        provenance=with_record(model.details.provenance, record),
        reading=record.reading,
    )
