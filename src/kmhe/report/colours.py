"""The colours of all plots. A page gets them as CSS variables, from which page.js reads them too."""

COLOURS = {
    "ink": "#1c2733",  # text
    "faint": "#5d6b7a",  # axes and lesser text
    "rule": "#e2e7ec",  # grid lines
    "estimate": "#1668b8",
    "band": "#1668b82b",  # the estimate's, 17% opaque
    "lab": "#26323e",  # lab values, or the simulator's truth
    "miss": "#d1452e",  # an error outside the band
    "flag": "#e39a1c",
    "rival": "#b3bec9",  # baselines
    "fitted": "#78828c29",  # behind the rows that a model was fitted on
    "held-out": "#dcefe4",
}
HEATMAP = "YlOrRd"  # ColorBrewer's scheme, by its name in matplotlib

_SERIES = (COLOURS["estimate"], "#f28118", "#2c9c4b", "#d1452e", "#8e62b8", "#8c564b", "#dd6fb9", "#17aebf")


def series_colour(position: int) -> str:
    """For one of several models in a plot. It goes by position and not by name, so any method has a colour."""
    return _SERIES[position % len(_SERIES)]
