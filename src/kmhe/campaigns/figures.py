"""What a campaign's page plots: the ARMSE of every cell, and a closer look at one horizon or level of noise."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.campaigns.cells import Cell
from kmhe.evaluation.trials import Scores
from kmhe.mbr.columns import COLUMNS, COMPONENTS, TANKS
from kmhe.report.charts import Axis, Chart, Heatmap, Panel, Series
from kmhe.report.colours import series_colour
from kmhe.report.trajectories import Trajectories

AXIS_SYMBOLS = {"N": "N", "mu": "μ", "errors": "error factor"}  # by `Cell.axis`
_PAPER_HORIZON = 5


def make_charts(results: Mapping[Cell, Scores]) -> dict[str, Chart]:
    """By their titles."""
    if not results:
        return {}
    featured = _featured_cell(list(results))
    by_method = {cell.method: scores for cell, scores in results.items() if cell.value == featured.value}
    estimates = {method: scores.first_estimates for method, scores in by_method.items()}
    errors = {method: scores.state_rmse / featured.std for method, scores in by_method.items()}
    states = featured.model.columns.states
    is_simulated = states == COLUMNS.states
    trajectories = Trajectories(states, featured.trials[0].states, estimates, is_simulated)

    symbol = AXIS_SYMBOLS[featured.axis]
    setting = f"at {symbol} = {featured.value:g}"
    charts = {
        f"ARMSE against {symbol}, with 95% intervals": _armse_chart(results, featured.axis),
        f"Truth and estimates in plant units, {setting}": trajectories.chart(),
    }
    if is_simulated:
        charts[f"RMSE by state and tank, in standard deviations of the state, {setting}"] = _tank_chart(errors)
    else:
        charts[f"RMSE by state, in standard deviations of the state, {setting}"] = _state_chart(errors, states)
    return charts


def _featured_cell(cells: Sequence[Cell]) -> Cell:
    """One whose horizon is nearest to the paper's, or one with the most noise or error."""
    if cells[0].axis == "N":
        return min(cells, key=lambda cell: abs(cell.value - _PAPER_HORIZON))
    return max(cells, key=lambda cell: cell.value)


def _armse_chart(results: Mapping[Cell, Scores], axis: str) -> Chart:
    lines = []
    for position, method in enumerate(dict.fromkeys(cell.method for cell in results)):
        cells = sorted((cell for cell in results if cell.method == method), key=lambda cell: cell.value)
        summaries = [results[cell].summary() for cell in cells]
        x = np.array([cell.value for cell in cells])
        mean, low, high = np.transpose([[each["armse"], each["armse_low"], each["armse_high"]] for each in summaries])
        lines.append(Series(x, mean, series_colour(position), method, line_width=1.5, dot_size=7, interval=(low, high)))
    ticks = {cell.value: f"{cell.value:g}" for cell in results}
    x_axis = Axis(AXIS_SYMBOLS[axis], ticks=ticks, is_log=axis == "mu" and min(ticks) > 0, has_grid=True)
    return Chart([Panel(lines, x=x_axis, y=Axis("ARMSE", is_log=True, has_grid=True))], height=4)


def _tank_chart(errors: Mapping[str, Array]) -> Chart:
    """A heatmap for each method. The simulated plant's states are all components but the first, tank by tank."""
    rows = math.ceil(len(errors) / 4)  # with more side by side, the numbers would overlap
    columns = math.ceil(len(errors) / rows)
    tanks = Axis("tank", ticks={tank: str(tank + 1) for tank in range(TANKS)})
    components = Axis(ticks=dict(enumerate(COMPONENTS[1:])))
    panels = []
    for position, (method, values) in enumerate(errors.items()):
        heatmap = Heatmap(values.reshape(TANKS, -1).T, limits=(1e-3, 1))  # fixed, so that two reports can be compared
        is_leftmost = position % columns == 0
        panels.append(Panel([heatmap], method, tanks, components if is_leftmost else Axis(ticks={})))
    return Chart(panels, height=4.6 * rows, columns=columns)


def _state_chart(errors: Mapping[str, Array], states: Sequence[str]) -> Chart:
    rows = np.arange(len(states), dtype=float)
    dots = [
        Series(values, rows, series_colour(position), method, dot_size=7)
        for position, (method, values) in enumerate(errors.items())
    ]
    from_top = Axis(limits=(len(states) - 0.5, -0.5), ticks=dict(enumerate(states)))
    return Chart([Panel(dots, x=Axis(limits=(0, None)), y=from_top)], height=1.2 + 0.25 * len(states))
