"""Truth against estimates in one trial, as a chart and as data for DVC's plots."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.mbr.columns import SAMPLE_DAYS
from kmhe.report.charts import Axis, Band, Chart, Panel, Series
from kmhe.report.colours import COLOURS, series_colour
from kmhe.report.settings import SETTINGS
from kmhe.scoring import Z_95

# Of the simulated plant, one state of each kind that no sensor reads directly.
_PLANT_STATES = {
    "S_S_3": "readily degradable COD, tank 3",
    "X_S_2": "slowly degradable COD, tank 2",
    "X_BH_3": "heterotrophs, tank 3",
    "X_BA_4": "nitrifiers, tank 4",
    "X_P_3": "decay products, tank 3",
    "S_ND_4": "dissolved organic nitrogen, tank 4",
}


class Trajectories(NamedTuple):
    """Several models on one trial. The arrays are (T, n_x), in plant units."""

    states: Sequence[str]
    truth: Array  # NaN where there is no lab value
    estimates: Mapping[str, Array]  # by the model's label; the first is the main one
    is_simulated: bool  # so that time is in days, and not in rows
    std: Array | None = None  # of the main model

    def chart(self) -> Chart:
        """A row for each of a few states: the main model beside the truth, and every model's error."""
        columns = self._shown_columns()
        panels = [panel for column in columns for panel in self._panels(column)]
        return Chart(panels, height=0.7 + 1.45 * len(columns), columns=2, shares_x=True)

    def points(self) -> list[dict[str, object]]:
        """The chart's left half, ready for JSON. The rows are thinned, but sparse lab values are kept."""
        times = self._times()
        estimates = next(iter(self.estimates.values()))
        points: list[dict[str, object]] = []
        for column in self._shown_columns():
            truth = self.truth[:, column]
            rows = np.union1d(_thin(np.arange(len(truth))), _thin(np.flatnonzero(~np.isnan(truth))))
            points += [
                {
                    "state": self.states[column],
                    "time": _round(times[row]),
                    "truth": _round(truth[row]),
                    "estimate": _round(estimates[row, column]),
                }
                for row in rows.tolist()
            ]
        return points

    def _shown_columns(self) -> Sequence[int]:
        of_plant = [self.states.index(name) for name in _PLANT_STATES if name in self.states]
        return of_plant or range(min(len(self.states), SETTINGS.max_trajectory_states))

    def _times(self) -> Array:
        return np.arange(len(self.truth), dtype=float) * (SAMPLE_DAYS if self.is_simulated else 1.0)

    def _panels(self, column: int) -> tuple[Panel, Panel]:
        times = self._times()
        truth = self.truth[:, column]
        main_label, main_estimates = next(iter(self.estimates.items()))

        def at_lab_values(values: Array, colour: str, label: str) -> Series:
            """A line could not join sparse values."""
            if np.isnan(truth).any():
                return Series(times, values, colour, label, dot_size=3)
            return Series(times, values, colour, label, line_width=0.8)

        values = [
            at_lab_values(truth, COLOURS["lab"], "truth"),
            Series(times, main_estimates[:, column], COLOURS["estimate"] + "99", line_width=2),  # 60% opaque
        ]
        errors: list[Series | Band] = [
            at_lab_values(estimates[:, column] - truth, series_colour(position), label)
            for position, (label, estimates) in enumerate(self.estimates.items())
        ]
        if self.std is not None:
            half_width = Z_95 * self.std[:, column]
            errors.append(Band(times, -half_width, half_width, f"95% band of {main_label}"))

        name = self.states[column]
        title = f"{name}: {_PLANT_STATES[name]}" if name in _PLANT_STATES else name
        x = Axis("days" if self.is_simulated else "row")
        y = Axis("g/m³" if name in _PLANT_STATES else "")
        return Panel(values, title, x, y), Panel(errors, "estimate − truth", x, y)


def _thin(rows: np.ndarray) -> np.ndarray:
    stride = max(math.ceil(len(rows) / SETTINGS.max_trajectory_points), 1)
    return rows[::stride]


def _round(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None
