"""Whether other columns show the same events as a suspect one, which are then the plant's doing."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.statistics import interpolate, spread_evenly, standardise

_LEAST_VARIANCE = 1e-9
_SPANS = ((-2, -1), (-1, 0), (0, 1))  # rows from an event's first: its cause may come before it, its effect after


class Witnesses:
    def __init__(self, values: Array) -> None:
        """`values` is (rows, columns)."""
        self._known = ~np.isnan(values)
        self._scaled = standardise(values)
        self._totals = self._sums(slice(None))
        self._filled = interpolate(values)
        self._usual_step = np.sqrt(np.mean(np.diff(self._filled, axis=0) ** 2, axis=0))

    def show(self, rows: Indices, starts: Indices, among: Sequence[int], chance: float) -> bool:
        """Whether a column shows the events that begin at `starts` and cover `rows`, by a step or by its level."""
        are_long = len(rows) >= SETTINGS.long_event_rows * len(starts)
        least_effect = SETTINGS.standstill_effect if are_long else SETTINGS.witness_effect
        return self._step_with(starts, among) or self._effect_in(rows, len(starts), among, chance) > least_effect

    def _step_with(self, starts: Indices, among: Sequence[int]) -> bool:
        """Whether a column takes an unusual step, the same way, at most of these rows."""
        starts = spread_evenly(starts, SETTINGS.max_witness_events)
        limit = SETTINGS.witness_effect + SETTINGS.witness_chance / np.sqrt(len(starts))
        for span in _SPANS:
            before, after = (self._filled[np.clip(starts + lag, 0, len(self._filled) - 1)] for lag in span)
            effect = np.abs(np.median(after - before, axis=0)) / self._usual_step
            if (effect[among] > limit).any():
                return True
        return False

    def _effect_in(self, rows: Indices, events: int, among: Sequence[int], chance: float) -> float:
        """The most by which a column's mean in these rows differs from that in the others.

        It is in that column's standard deviations, less `chance` standard errors.
        """
        count, total, _ = inside = self._sums(rows)
        other_count, other_total, other_squares = self._totals - inside
        mean = other_total / other_count
        std = np.sqrt(np.maximum(other_squares / other_count - mean**2, _LEAST_VARIANCE))
        independent = np.minimum(count, max(events, len(rows) // SETTINGS.rows_per_event))
        effects = np.abs(total / count - mean) / std - chance / np.sqrt(independent)
        return float(np.fmax.reduce(effects[among], initial=-np.inf))

    def _sums(self, rows: Indices | slice) -> Array:
        """(3, columns) the count, the sum and the sum of squares."""
        scaled = self._scaled[rows]
        return np.array([self._known[rows].sum(axis=0), scaled.sum(axis=0), np.einsum("ij,ij->j", scaled, scaled)])
