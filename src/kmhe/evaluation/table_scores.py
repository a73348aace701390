"""Score a model on a table that holds true states, in all rows or in a few."""

from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.frames import estimate_frame
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.scoring import armse
from kmhe.tables.names import Wanted, listed, places
from kmhe.tables.reading import numeric, source_of

_Z_95 = 1.959964


def score_table(model: Fitted, table: pd.DataFrame, *, time: Wanted | None = None) -> dict[str, Any]:
    """Figures ready for JSON. States with no true value are left out; errors by state are in plant units."""
    states = model.columns.states
    present = [at for at, name in enumerate(states) if places(name, list(table.columns))]
    truth = np.full((len(table), len(states)), np.nan)
    truth[:, present] = numeric(table, [states[at] for at in present])

    warm_up = Engine(model)  # loading compiled code is no part of a step
    warm_up.run(model.scaling.inputs.mean[None].copy(), model.scaling.sensors.mean[None].copy())
    start = perf_counter()
    result = estimate_frame(model, table, time=time)
    seconds = perf_counter() - start

    estimated = result[states[0]].notna().to_numpy()  # not so for a row with no time
    result, truth = result[estimated], truth[estimated]
    estimates = result[list(states)].to_numpy()
    scored = ~np.isnan(truth).all(axis=0)
    if not scored.any():
        raise KmheError(f"{source_of(table)}: has no value of {listed(states)} to compare the estimates with.")
    names = [name for name, kept in zip(states, scored, strict=True) if kept]
    estimates, truth = estimates[:, scored], truth[:, scored]
    mean, std = (column[scored] for column in model.scaling.states)
    counts = (~np.isnan(truth)).sum(axis=0)
    inside = np.abs(estimates - truth) <= _Z_95 * result[[f"{name}_std" for name in names]].to_numpy()

    def by_state(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    return {
        "rows": len(table),
        "armse": float(armse(estimates, truth, std)),
        "armse_of_mean": float(armse(np.broadcast_to(mean, truth.shape), truth, std)),
        "coverage": float(inside.sum() / counts.sum()),
        "seconds_per_step": seconds / len(table),
        "rmse": by_state(np.sqrt(np.nanmean((estimates - truth) ** 2, axis=0))),
        "rmse_of_mean": by_state(np.sqrt(np.nanmean((mean - truth) ** 2, axis=0))),
        "coverage_by_state": by_state(inside.sum(axis=0) / counts),
        "values": by_state(counts),
        "not_scored": [name for name in states if name not in names],
    }


def report(scores: dict[str, Any]) -> str:
    """The figures of `score_table` as text."""
    width = max(map(len, ["state", *scores["rmse"]]))
    lines = [f"{'state':<{width}}  {'RMSE':>10}  {'of the mean':>11}  {'in 95% interval':>15}  {'values':>7}"]
    lines += [
        f"{name:<{width}}  {rmse:>10.4g}  {scores['rmse_of_mean'][name]:>11.4g}  "
        f"{scores['coverage_by_state'][name]:>15.1%}  {scores['values'][name]:>7}"
        for name, rmse in scores["rmse"].items()
    ]
    lines += [
        "",
        f"ARMSE {scores['armse']:.4g}, against {scores['armse_of_mean']:.4g} for always answering the training mean.",
        f"The 95% intervals hold {scores['coverage']:.1%} of the true values.",
        f"{scores['rows']:,} rows, at {1e6 * scores['seconds_per_step']:,.0f} µs a step.",
    ]
    if scores["not_scored"]:
        lines.append(f"Not scored, for lack of true values: {listed(scores['not_scored'])}.")
    return "\n".join(lines)
