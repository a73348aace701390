"""A campaign's plots, by their titles."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from kmhe.campaigns.cells import Cell
from kmhe.evaluation.plots import trajectories
from kmhe.evaluation.trials import Scores
from kmhe.mbr.columns import COLUMNS, COMPONENTS, SAMPLE_DAYS, TANKS

AXES = {"N": "N", "mu": "μ"}
_PAPER_HORIZON = 5


def figures(results: Mapping[Cell, Scores]) -> Iterator[tuple[str, Figure]]:
    if not results:
        return
    # The paper's horizon, or the most noise.
    first = min(results, key=lambda cell: abs(cell.value - _PAPER_HORIZON) if cell.axis == "N" else -cell.value)
    shown = {cell.method: scores for cell, scores in results.items() if cell.value == first.value}
    axis, states = AXES[first.axis], first.model.columns.states
    of_plant, at = states == COLUMNS.states, f"at {axis} = {first.value:g}"
    yield f"ARMSE against {axis}, with 95% intervals", _armse(results, first.axis)

    estimates = {method: scores.first_estimates for method, scores in shown.items()}
    time = (SAMPLE_DAYS, "days") if of_plant else (1.0, "row")
    yield f"Truth and estimates in plant units, {at}", trajectories(states, first.trials[0].states, estimates, *time)

    errors = {method: scores.state_rmse / first.std for method, scores in shown.items()}
    title = f"RMSE by state{' and tank' if of_plant else ''}, in standard deviations of the state, {at}"
    yield title, _by_tank(errors) if of_plant else _by_state(errors, states)


def _armse(results: Mapping[Cell, Scores], axis: str) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes, values = figure.subplots(), sorted({cell.value for cell in results})
    for method in dict.fromkeys(cell.method for cell in results):
        points = {cell.value: scores.summary() for cell, scores in results.items() if cell.method == method}
        x = sorted(points)
        mean, low, high = (np.array([points[value][f"armse{end}"] for value in x]) for end in ("", "_low", "_high"))
        axes.errorbar(x, mean, [mean - low, high - mean], marker="o", capsize=3, label=method)
    if axis == "mu" and values[0] > 0:
        axes.set_xscale("log")
    axes.set_xticks(values, [f"{value:g}" for value in values])
    axes.set(xlabel=AXES[axis], ylabel="ARMSE", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.get_minor_locator().set_params(subs=(1.5, 2, 3, 5, 7))  # type: ignore[call-arg]
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.grid(which="both", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _by_tank(errors: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = figure.subplots(1, len(errors), sharey=True, squeeze=False)[0]
    shades = LogNorm(1e-3, 1, clip=True)  # fixed, so that two reports can be compared
    for axes, (method, values) in zip(panels, errors.items(), strict=True):
        grid = values.reshape(TANKS, -1).T
        axes.imshow(grid, norm=shades, cmap="YlOrRd", aspect="auto")
        for (row, tank), value in np.ndenumerate(grid):
            axes.text(tank, row, f"{value:.2g}", ha="center", va="center", size=8, color="w" if value > 0.15 else "k")
        axes.set_xticks(range(TANKS), map(str, range(1, TANKS + 1)))
        axes.set_yticks(range(len(grid)), COMPONENTS[1:])
        axes.set(title=method, xlabel="tank")
    return figure


def _by_state(errors: Mapping[str, np.ndarray], states: tuple[str, ...]) -> Figure:
    figure = Figure(figsize=(11, 1.2 + 0.25 * len(states)), layout="constrained")
    axes = figure.subplots()
    for method, values in errors.items():
        axes.plot(values, range(len(states)), "o", label=method)
    axes.set_yticks(range(len(states)), states, parse_math=False)
    axes.set(xlim=(0, None), ylim=(len(states) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=4)
    return figure
