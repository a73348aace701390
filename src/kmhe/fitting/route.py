"""`kmhe.fit`: from a plant's tables to a model, with every choice made on the last part of the record."""

import sys
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.fitting.bounds import Bounds, resolve_bounds
from kmhe.fitting.building import Signals
from kmhe.fitting.calibration import HeldOut, calibrate, held_out_errors, replay
from kmhe.fitting.candidates import Recipe, koopman_recipes, linear_recipe, paper_recipe
from kmhe.fitting.completion import completed
from kmhe.fitting.detectability import detectability
from kmhe.fitting.linear_tuning import horizons_for
from kmhe.fitting.provenance import with_record
from kmhe.fitting.screening import screened
from kmhe.fitting.splitting import has_lab_rows, split
from kmhe.mhe.hankel import Layout, check_horizon
from kmhe.online.fitted import Fitted
from kmhe.records.record import Record, Scaling

METHODS = ("koopman", "paper", "linear")
_VALIDATION_SHARE, _LEAD_IN_ROWS = 0.25, 200
_BLOCKS = 8
_ROWS_FOR_SECOND_FOLD = (100, 20_000)


class _Tried(NamedTuple):
    recipe: Recipe
    model: Fitted
    held_out: HeldOut
    errors: Array


def fit_record(
    record: Record,
    *,
    bounds: Bounds | None = None,
    method: str | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Fitted:
    """With no `method`, `koopman` is kept if it clearly beats `linear` on the last quarter of the record."""
    if method not in (None, *METHODS):
        raise KmheError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32 and isinstance(horizon, int | np.integer | None)):
        raise KmheError("The horizon must be a whole number, and the seed one from 0 to 4294967295.")
    record = screened(record)
    columns, notes, seed, horizon = record.columns, list(record.notes), int(seed), horizon and int(horizon)
    if horizon is not None:
        check_horizon(horizon, Layout(len(columns.sensors), len(columns.states), len(columns.inputs), 0))
    signals = Signals(columns, record.period, Scaling.of(record.episodes), resolve_bounds(bounds, columns.states))
    earlier, later = split(record.episodes, _VALIDATION_SHARE, _LEAD_IN_ROWS)

    def say(text: str) -> None:
        if progress:
            print(text, file=sys.stderr)

    def attempt(recipe: Recipe) -> _Tried:
        say(f"Trying {recipe.label}")
        model = recipe.make(training)
        held_out = replay(model, later)
        return _Tried(recipe, model, held_out, held_out_errors(model, held_out))

    rows, learned = sum(episode.rows for episode in earlier), []
    if method == "paper":
        learned = [paper_recipe(signals, rows, horizon, seed, progress)]
    elif method != "linear":
        try:
            learned = koopman_recipes(signals, rows, horizon, seed, progress)
        except KmheError as error:
            if method:
                raise
            notes.append(f"Only the linear model was tried. {error}")

    say(f"Tuning the linear model on {rows:,} rows")
    training = completed(earlier, signals.scaling)
    folds = [(training, completed(later, signals.scaling, states=False))]
    if _ROWS_FOR_SECOND_FOLD[0] <= rows <= _ROWS_FOR_SECOND_FOLD[1] and has_lab_rows(earlier):
        # One quarter of a short record may be calm or odd, so the quarter before it has a vote too.
        first, second = split(earlier, _VALIDATION_SHARE / (1 - _VALIDATION_SHARE), _LEAD_IN_ROWS)
        if horizon is None or horizon <= max(horizons_for(first)):
            folds.append((completed(first, signals.scaling), completed(second, signals.scaling, states=False)))
    linear = attempt(linear_recipe(signals, folds, horizon))
    tried = [attempt(recipe) for recipe in learned]
    chosen = min(tried, key=lambda result: result.errors.mean(), default=linear)
    if tried and not _clearly_better(chosen.errors, linear.errors):
        figures = f"held-out ARMSE {chosen.errors.mean():.4g} against {linear.errors.mean():.4g}"
        verdict = f"did not clearly beat the linear model ({figures})"
        notes.append(f"The learned lift {verdict}" + (", but was asked for." if method else ", so that is kept."))
        chosen = chosen if method else linear

    say(f"Fitting {chosen.recipe.label} on all rows")
    whole = completed(record.episodes, signals.scaling)
    model = chosen.recipe.make(whole)
    # The errors are those of the model that had not seen the rows; the sensors' usual behaviour is the final model's.
    model = calibrate(model, chosen.held_out._replace(disagreement=replay(model, later).disagreement), record.episodes)
    return model.with_details(
        notes=tuple(notes),
        tried={result.recipe.label: float(result.errors.mean()) for result in (linear, *tried)},
        detectability=detectability(whole, columns.states),
        provenance=with_record(model.details.provenance, record),
    )


def _clearly_better(errors: Array, rival: Array) -> bool:
    """By more than chance: errors persist, so they are compared over long blocks."""
    gains = np.array([block.mean() for block in np.array_split(rival - errors, min(_BLOCKS, len(errors)))])
    return bool(gains.mean() > max(2 * gains.std() / np.sqrt(max(len(gains) - 1, 1)), 0.02 * rival.mean()))
