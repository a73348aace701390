"""Score a model on a table that holds true states, in all rows or in a few."""

from itertools import compress
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.comparison import Comparison, compare
from kmhe.live.frames import Estimated
from kmhe.live.planning import NO_TIME
from kmhe.online.fitted import Fitted
from kmhe.scoring import Z_95, armse, state_errors
from kmhe.tables.frames import Tables
from kmhe.tables.names import listed


def score_table(model: Fitted, table: Tables, **how: Any) -> dict[str, Any]:
    """`how` is passed to `compare`."""
    return scores_of(compare(model, table, **how))


def scores_of(comparison: Comparison) -> dict[str, Any]:
    """Figures ready for JSON. States with no true value are left out; errors by state are in plant units."""
    model, found = comparison.intake.model, comparison.found
    scored = np.asarray(~np.isnan(comparison.truth).all(axis=0))
    names = list(compress(model.columns.states, scored))
    estimates, truth = np.nan_to_num(comparison.estimates[:, scored]), comparison.truth[:, scored]
    mean, std = (column[scored] for column in model.scaling.states)
    counts = (~np.isnan(truth)).sum(axis=0)
    inside = np.abs(estimates - truth) <= Z_95 * comparison.std[:, scored]

    def by_state(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    scores = {
        "rows": len(truth),
        "armse": armse(estimates, truth, std),
        "armse_of_mean": armse(np.broadcast_to(mean, truth.shape), truth, std),
        "coverage": float(inside.sum() / counts.sum()),
        "seconds_per_step": comparison.seconds / len(truth),
        "rmse": by_state(state_errors(estimates, truth)),
        "rmse_of_mean": by_state(state_errors(mean, truth)),
        "coverage_by_state": by_state(inside.sum(axis=0) / counts),
        "values": by_state(counts),
        "not_scored": list(compress(model.columns.states, ~scored)),
    }
    if found.desk:
        last = _last_known(found, model)[:, scored]
        scores["armse_of_last"] = armse(last, truth, std)
        scores["rmse_of_last"] = by_state(state_errors(last, truth))
        scores["lab_results"] = len(found.desk.used())
    return scores


def _last_known(found: Estimated, model: Fitted) -> Array:
    """For each row, the values of the newest samples whose results were known. Before any, the training mean."""
    assert found.desk is not None
    last = np.tile(model.scaling.states.mean, (len(found.frame), 1))
    plan = found.plan.cut(found.plan.marks < NO_TIME)
    for state, own in found.desk.used().groupby("state"):
        newest = own[own["step"] == own["step"].cummax()]
        at = np.searchsorted(newest["acted"], plan.times, "right") - 1
        last[plan.rows[at >= 0], state] = newest["value"].to_numpy()[at[at >= 0]]
    return last


def score_summary(scores: dict[str, Any]) -> str:
    """The figures of `score_table` as text."""
    width = max(map(len, ["state", *scores["rmse"]]))
    last = {name: f"{rmse:>17.4g}  " for name, rmse in scores.get("rmse_of_last", {}).items()}
    heading = "of the last value  " if last else ""
    lines = [f"{'state':<{width}}  {'RMSE':>10}  {'of the mean':>11}  {heading}{'in 95% interval':>15}  {'values':>7}"]
    lines += [
        f"{name:<{width}}  {rmse:>10.4g}  {scores['rmse_of_mean'][name]:>11.4g}  {last.get(name, '')}"
        f"{scores['coverage_by_state'][name]:>15.1%}  {scores['values'][name]:>7}"
        for name, rmse in scores["rmse"].items()
    ]
    lines += [
        "",
        f"ARMSE {scores['armse']:.4g}, against {scores['armse_of_mean']:.4g} for always answering the training mean.",
        f"The 95% intervals hold {scores['coverage']:.1%} of the true values.",
        f"{scores['rows']:,} rows, at {1e6 * scores['seconds_per_step']:,.0f} µs a step.",
    ]
    if last:
        count, held = scores["lab_results"], scores["armse_of_last"]
        lines.insert(-2, f"{count:,} lab results were used. Holding the last one that was known gives {held:.4g}.")
    if scores["not_scored"]:
        lines.append(f"Not scored, for lack of true values: {listed(scores['not_scored'])}.")
    return "\n".join(lines)
