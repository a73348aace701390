"""Score models on the rows of a test record that none of them was fitted on, with its noisy lab values for truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.provenance import rows_seen
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders, file_hash, read_test
from kmhe.records.record import Episode, Record, Scale, joined, separated
from kmhe.scoring import armse, span_means

_ROLES = Episode._fields
_FEWEST_LAB_ROWS = 10
_WILD, _MOST_WILD = 20.0, 0.01  # standard deviations beyond all lab values; share of rows


class Score(NamedTuple):
    armse: float
    armse_of_mean: float  # of always answering the model's training mean
    is_stable: bool


@dataclass(frozen=True)
class HeldOut:
    record: Record
    folders: Folders

    @classmethod
    def of(cls, folders: Folders) -> Self:
        return cls(read_test(folders), folders)

    def __str__(self) -> str:
        return str(self.folders.record("test"))

    def fits(self, model: Fitted) -> bool:
        """Whether the record holds all that the model reads, and just the states that it estimates, at its period."""
        have, ours, theirs = self.record.columns, self.record.period, model.period
        if ours and theirs and ours.in_seconds == theirs.in_seconds and abs(ours.length / theirs.length - 1) > 0.01:
            return False
        needs = all(set(getattr(model.columns, role)) <= set(getattr(have, role)) for role in _ROLES)
        return needs and len(model.columns.states) == len(have.states)

    def is_known(self, model: Fitted) -> bool:
        """Whether the model tells which rows it saw: by its marks, or by being built on the records beside this one."""
        provenance = model.details.provenance
        if provenance.lab_marks:
            return True
        beside = (self.folders.record(name) for name in ("offline", "hankel_estimation"))
        return provenance.data_files.get("hankel") in [file_hash(path) for path in beside if path.exists()]

    def unseen(self, models: Sequence[Fitted]) -> np.ndarray | None:
        """The lab rows that none of the models is known to have seen. None if too few are left."""
        labs = ~np.isnan(joined(self.record.episodes).states).all(axis=1)
        rows = np.array(labs)
        for model in models:
            if marks := model.details.provenance.lab_marks:
                rows &= ~rows_seen(marks, self._as_read_by(model))
        return rows if rows.sum() >= max(min(_FEWEST_LAB_ROWS, labs.sum()), 1) else None

    def score(self, model: Fitted, rows: np.ndarray) -> Score:
        whole, states = self._as_read_by(model), model.scaling.states
        episodes = separated(whole, [episode.rows for episode in self.record.episodes])
        x = np.concatenate([Engine(model).run(episode.inputs, episode.sensors).x for episode in episodes])
        labelled = ~np.isnan(whole.states[rows]).all(axis=0)
        truth = whole.states[rows][:, labelled]
        std = Scale.of(truth).std  # the record's own scale favours no model
        mean = np.broadcast_to(states.mean[labelled], truth.shape)
        spans = dict(zip(self.record.columns.states, self.record.composite_rows, strict=False))
        sampled = span_means(x, [spans.get(name, 1) for name in model.columns.states])[rows][:, labelled]
        return Score(armse(sampled, truth, std), armse(mean, truth, std), _is_stable(x, whole, states))

    def _as_read_by(self, model: Fitted) -> Episode:
        have, whole = self.record.columns, joined(self.record.episodes)
        order = [[getattr(have, role).index(name) for name in getattr(model.columns, role)] for role in _ROLES]
        return Episode(*(np.ascontiguousarray(block[:, at]) for block, at in zip(whole, order, strict=True)))


def _is_stable(x: Array, whole: Episode, scale: Scale) -> bool:
    """Judged on all rows, since a model can run away between two lab values."""
    known = np.vstack([whole.states, scale.mean])
    low, high = np.nanmin(known, axis=0) - _WILD * scale.std, np.nanmax(known, axis=0) + _WILD * scale.std
    return bool(np.isfinite(x).all() and ((x < low) | (x > high)).any(axis=1).mean() <= _MOST_WILD)
