"""Score models on the rows of a test record that none of them was fitted on, with its noisy lab values for truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.provenance import rows_seen
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders, file_hash
from kmhe.pipeline.record_file import read_test
from kmhe.records.record import Episode, Record, Scale, join_episodes, split_episodes
from kmhe.scoring import armse, span_means

_ROLES = Episode._fields
_FEWEST_LAB_ROWS = 10
_WILD = 20.0  # standard deviations beyond all lab values, at which an estimate has run away
_MOST_WILD = 0.01  # the share of such rows that a stable model may have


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
        ours = self.record.period
        theirs = model.period
        if ours and theirs and ours.in_seconds == theirs.in_seconds and abs(ours.length / theirs.length - 1) > 0.01:
            return False
        have = self.record.columns
        has_all = all(set(getattr(model.columns, role)) <= set(getattr(have, role)) for role in _ROLES)
        return has_all and len(model.columns.states) == len(have.states)

    def is_known(self, model: Fitted) -> bool:
        """Whether the model tells which rows it saw: by its marks, or by being built on the records beside this one."""
        provenance = model.details.provenance
        if provenance.lab_marks:
            return True
        beside = (self.folders.record(name) for name in ("offline", "hankel_estimation"))
        return provenance.data_files.get("hankel") in [file_hash(path) for path in beside if path.exists()]

    def unseen(self, models: Sequence[Fitted]) -> np.ndarray | None:
        """The lab rows that none of the models is known to have seen. None if too few are left."""
        labs = join_episodes(self.record.episodes).labelled
        rows = np.array(labs)
        for model in models:
            if marks := model.details.provenance.lab_marks:
                rows &= ~rows_seen(marks, self._as_read_by(model))
        return rows if rows.sum() >= max(min(_FEWEST_LAB_ROWS, labs.sum()), 1) else None

    def score(self, model: Fitted, rows: np.ndarray) -> Score:
        whole = self._as_read_by(model)
        states = model.scaling.states
        episodes = split_episodes(whole, [episode.rows for episode in self.record.episodes])
        x = np.concatenate([Engine(model).run(episode.inputs, episode.sensors).x for episode in episodes])
        labelled = ~np.isnan(whole.states[rows]).all(axis=0)
        truth = whole.states[rows][:, labelled]
        std = Scale.of(truth).std  # the record's own scale favours no model
        mean = np.broadcast_to(states.mean[labelled], truth.shape)
        spans = dict(zip(self.record.columns.states, self.record.composite_rows, strict=False))
        sampled = span_means(x, [spans.get(name, 1) for name in model.columns.states])[rows][:, labelled]
        return Score(armse(sampled, truth, std), armse(mean, truth, std), _is_stable(x, whole, states))

    def _as_read_by(self, model: Fitted) -> Episode:
        """All rows, with the model's columns in its order."""
        blocks = []
        for role, block in zip(_ROLES, join_episodes(self.record.episodes), strict=True):
            order = [getattr(self.record.columns, role).index(name) for name in getattr(model.columns, role)]
            blocks.append(np.ascontiguousarray(block[:, order]))
            for values, name in zip(blocks[-1].T, getattr(model.columns, role), strict=True):
                angle = model.conversions.angles.get(name)
                if angle and angle.lowest is not None:  # Its wrap may lie elsewhere than this record's.
                    values -= angle.turn * np.floor((values - angle.lowest) / angle.turn)
        return Episode(*blocks)


def _is_stable(x: Array, whole: Episode, scale: Scale) -> bool:
    """Judged on all rows, since a model can run away between two lab values."""
    known = np.vstack([whole.states, scale.mean])
    low = np.nanmin(known, axis=0) - _WILD * scale.std
    high = np.nanmax(known, axis=0) + _WILD * scale.std
    is_wild = ((x < low) | (x > high)).any(axis=1)
    return bool(np.isfinite(x).all() and is_wild.mean() <= _MOST_WILD)
