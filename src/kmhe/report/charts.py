"""A plain description of a figure: what to plot, with no plotting library involved. `png.draw_png` draws it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kmhe.arrays import Array


class Series(NamedTuple):
    """A line, dots, or both. NaN is not drawn. Sizes are in points."""

    x: Array
    y: Array
    colour: str
    label: str = ""  # for the legend
    line_width: float = 0.0
    dot_size: float = 0.0
    interval: tuple[Array, Array] | None = None  # the lower and the upper ends of error bars


class Band(NamedTuple):
    """An estimate's interval, shaded behind the series."""

    x: Array
    low: Array
    high: Array
    label: str = ""


class Heatmap(NamedTuple):
    """A grid of numbers, each written on a shade. The cell (i, j) is at y = i, counted from the top, and x = j."""

    values: Array
    limits: tuple[float, float]  # the values with the lightest and the darkest shade, on a logarithmic scale


class Axis(NamedTuple):
    label: str = ""
    limits: tuple[float | None, float | None] | None = None  # from left to right, or from bottom to top
    ticks: Mapping[float, str] | None = None  # position and text; by default they are chosen
    is_log: bool = False
    has_grid: bool = False


class Panel(NamedTuple):
    marks: Sequence[Series | Band | Heatmap]  # in the order of the legend; an earlier series lies on top of a later
    title: str = ""
    x: Axis = Axis()
    y: Axis = Axis()


class Chart(NamedTuple):
    """Panels in a grid, filled row by row, below one legend. All charts have the same width."""

    panels: Sequence[Panel]
    height: float  # in inches
    columns: int = 1
    shares_x: bool = False  # so that only the lowest row labels its x axis
    row_heights: Sequence[float] | None = None  # relative; by default equal
    credit: str = ""  # small print in the lower right corner
