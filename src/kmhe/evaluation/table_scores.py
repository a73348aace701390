"""The figures that `kmhe evaluate` prints, as JSON and as text. docs/reference/output.md defines each key."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.evaluation.comparison import Comparison
from kmhe.scoring import armse, state_errors
from kmhe.tables.names import quote_names


def score_comparison(comparison: Comparison) -> dict[str, Any]:
    """Figures ready for JSON. States with no true value are left out; errors by state are in plant units."""
    model = comparison.intake.model
    is_scored = np.asarray(~np.isnan(comparison.truth).all(axis=0))
    names = list(compress(model.columns.states, is_scored))
    estimates = np.nan_to_num(comparison.estimates[:, is_scored])
    truth = comparison.truth[:, is_scored]
    training_mean = model.scaling.states.mean[is_scored]
    training_std = model.scaling.states.std[is_scored]
    counts = (~np.isnan(truth)).sum(axis=0)
    is_covered = model.covers(estimates, comparison.std[:, is_scored], truth, is_scored)

    def by_state(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    scores = {
        "rows": len(truth),
        "armse": armse(estimates, truth, training_std),
        "armse_of_mean": armse(np.broadcast_to(training_mean, truth.shape), truth, training_std),
        "coverage": float(is_covered.sum() / counts.sum()),
        "seconds_per_step": comparison.seconds / len(truth),
        "rmse": by_state(state_errors(estimates, truth)),
        "rmse_of_mean": by_state(state_errors(training_mean, truth)),
        "coverage_by_state": by_state(is_covered.sum(axis=0) / counts),
        "values": by_state(counts),
        "not_scored": list(compress(model.columns.states, ~is_scored)),
    }
    if comparison.output.lab_scheduler:
        results = comparison.output.lab_scheduler.used_results()
        last_known = _last_known_results(comparison, results)[:, is_scored]
        scores["armse_of_last"] = armse(last_known, truth, training_std)
        scores["rmse_of_last"] = by_state(state_errors(last_known, truth))
        scores["lab_results"] = len(results)
    return scores


def _last_known_results(comparison: Comparison, results: pd.DataFrame) -> Array:
    """(T, n_x): in each row, the newest sample whose result was known by then. Before any, the training mean."""
    plan = comparison.plan
    last_known = np.tile(comparison.intake.model.scaling.states.mean, (len(comparison.truth), 1))
    for state, of_state in results.groupby("state"):
        newest = of_state[of_state["step"] == of_state["step"].cummax()]  # not those that a later sample overtook
        positions = np.searchsorted(newest["acted"], plan.times, "right") - 1
        is_known = positions >= 0
        last_known[plan.rows[is_known], state] = newest["value"].to_numpy()[positions[is_known]]
    return last_known


def format_scores(scores: Mapping[str, Any]) -> str:
    """The figures of `score_comparison` as text."""
    lines = [
        *_format_states(scores),
        "",
        f"ARMSE {scores['armse']:.4g}, against {scores['armse_of_mean']:.4g} for always answering the training mean.",
    ]
    if "lab_results" in scores:
        lines.append(
            f"{scores['lab_results']:,} lab results were used. "
            f"Holding the last one that was known gives {scores['armse_of_last']:.4g}."
        )
    lines.append(f"The 95% intervals hold {scores['coverage']:.1%} of the true values.")
    lines.append(f"{scores['rows']:,} rows, at {1e6 * scores['seconds_per_step']:,.0f} µs a step.")
    if scores["not_scored"]:
        lines.append(f"Not scored, for lack of true values: {quote_names(scores['not_scored'])}.")
    return "\n".join(lines)


# Key, heading, width and format.
_COLUMNS = (
    ("rmse", "RMSE", 10, ".4g"),
    ("rmse_of_mean", "of the mean", 11, ".4g"),
    ("rmse_of_last", "of the last value", 17, ".4g"),
    ("coverage_by_state", "in 95% interval", 15, ".1%"),
    ("values", "values", 7, "d"),
)


def _format_states(scores: Mapping[str, Any]) -> list[str]:
    """A heading, and a line for each state."""
    names = ["state", *scores["rmse"]]
    name_width = max(map(len, names))
    lines = [name.ljust(name_width) for name in names]
    for key, heading, width, number_format in _COLUMNS:
        if key in scores:
            cells = [heading, *(format(value, number_format) for value in scores[key].values())]
            lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
    return lines
