"""Draw a `Chart` as a PNG. This is the only module that imports matplotlib, which the extra `pipeline` installs."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from kmhe.report.charts import Axis, Band, Chart, Heatmap, Panel, Series
from kmhe.report.colours import COLOURS, HEATMAP

_WIDTH_INCHES = 11


def draw_png(chart: Chart, dpi: int = 100) -> bytes:
    figure = Figure(figsize=(_WIDTH_INCHES, chart.height), layout="constrained")
    rows = math.ceil(len(chart.panels) / chart.columns)
    grid = figure.subplots(rows, chart.columns, sharex=chart.shares_x, height_ratios=chart.row_heights, squeeze=False)
    legend: dict[str, Artist] = {}
    for axes, panel in zip(grid.flat, chart.panels, strict=False):
        _draw_panel(axes, panel)
        if chart.shares_x and axes not in grid[-1]:
            axes.set_xlabel("")
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    for unused in grid.flat[len(chart.panels) :]:
        unused.set_visible(False)
    if legend:
        per_row = min(len(legend), 6)
        figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=per_row, frameon=False)
    figure.text(0.995, 0.012, chart.credit, ha="right", color=COLOURS["faint"], fontsize=8)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for position, mark in enumerate(panel.marks):
        if isinstance(mark, Series):
            _draw_series(axes, mark, zorder=2 + len(panel.marks) - position)
        elif isinstance(mark, Band):
            axes.fill_between(mark.x, mark.low, mark.high, color=COLOURS["band"], linewidth=0, label=mark.label)
        else:
            _draw_heatmap(axes, mark)
    # Titles and ticks may hold the user's column names, in which `$` must not start a formula.
    axes.set_title(panel.title, loc="left", fontsize=10, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    _set_axis(axes, "x", panel.x)
    _set_axis(axes, "y", panel.y)


def _draw_series(axes: Axes, series: Series, zorder: int) -> None:
    style: dict[str, Any] = {"color": series.colour, "linewidth": series.line_width, "zorder": zorder}
    marker = "o" if series.dot_size else ""
    axes.plot(series.x, series.y, marker=marker, ms=series.dot_size, mew=0, label=series.label, **style)
    if series.interval:
        low, high = series.interval
        axes.errorbar(series.x, series.y, [series.y - low, high - series.y], fmt="none", capsize=3, **style)


def _draw_heatmap(axes: Axes, heatmap: Heatmap) -> None:
    darkness = LogNorm(*heatmap.limits, clip=True)
    axes.imshow(heatmap.values, norm=darkness, cmap=HEATMAP, aspect="auto")
    for (row, column), value in np.ndenumerate(heatmap.values):
        colour = "white" if darkness(value) > 0.62 else COLOURS["ink"]
        axes.text(column, row, f"{value:.2g}", ha="center", va="center", size=8, color=colour)


def _set_axis(axes: Axes, name: str, axis: Axis) -> None:
    target = axes.xaxis if name == "x" else axes.yaxis
    target.set_label_text(axis.label)
    if axis.is_log:
        axes.set(**{f"{name}scale": "log"})
        target.set_minor_locator(LogLocator(subs=(1.5, 2, 3, 5, 7)))
        target.set_major_formatter("{x:g}")
        target.set_minor_formatter("{x:g}")
    if axis.ticks is not None:
        target.set_ticks(list(axis.ticks), list(axis.ticks.values()), parse_math=False)
        target.set_minor_locator(NullLocator())
    if axis.limits:
        axes.set(**{f"{name}lim": axis.limits})
    if axis.has_grid:
        target.grid(which="both", color=COLOURS["rule"])
