"""Score models on the rows of a test record that none of them was fitted on, with its noisy lab values for truth."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.provenance import last_lab_time, rows_digest, rows_seen
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.error_scale import in_order_of, read_error_scale, spread_by_state
from kmhe.pipeline.outputs import Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.plant_data import live_rows_of_simulated_plant, read_tables, simulate_record
from kmhe.pipeline.record_file import read_test
from kmhe.pipeline.splitting import lead_in
from kmhe.records.exclusions import format_time
from kmhe.records.record import Episode, Record, Scale, join_episodes, split_episodes
from kmhe.scoring import armse, span_means
from kmhe.tables.stamps import DAY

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
    spreads: dict[str, float]  # that errors are divided by; a state that has none takes the record's own
    folders: Folders  # of the pipeline whose models are judged

    @classmethod
    def of(cls, folders: Folders) -> Self:
        """The test record that is stored there."""
        return cls(read_test(folders), read_error_scale(folders), folders)

    @classmethod
    def of_data(cls, params: Params, folders: Folders) -> Self:
        """The test record that retraining would make now."""
        if params.data.source == "simulated":
            live = live_rows_of_simulated_plant(params)
            record = live[1].record if live else simulate_record(params.data, params.data.test)
            return cls(record, read_error_scale(folders), folders)
        parts = read_tables(params.data.tables, params.live).parts
        return cls(lead_in(parts.test, parts.history), spread_by_state(parts.offline.record), folders)

    def __str__(self) -> str:
        return self.describe(join_episodes(self.record.episodes).labelled)

    def describe(self, rows: np.ndarray) -> str:
        """These lab rows, with their dates if they have any."""
        stamps = self.record.stamps
        if stamps is None or not rows.any():
            return f"{rows.sum():,} lab rows of the undated test record"
        first, last = (format_time(end, stamps) for end in stamps.values[rows][[0, -1]])
        return f"{rows.sum():,} lab rows from {first} to {last}"

    @property
    def digest(self) -> str:
        return rows_digest(join_episodes(self.record.episodes))[:32]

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
        """The lab rows that are newer than all that any of the models is known to have seen. None if too few are.

        Older rows would not do, even if no model saw them: the plant may have changed since.
        """
        labs = join_episodes(self.record.episodes).labelled
        rows = np.array(labs)
        for model in models:
            if self.is_older_than(model):
                return None
            marks = model.details.provenance.lab_marks
            seen = np.flatnonzero(rows_seen(marks, self._as_read_by(model))) if marks else np.empty(0, int)
            if len(seen):
                rows[: seen[-1] + 1] = False
        return rows if rows.sum() >= max(min(_FEWEST_LAB_ROWS, labs.sum()), 1) else None

    def is_older_than(self, model: Fitted) -> bool:
        """Whether the model was fitted on a lab value of a later date than any here. One in the future is a slip."""
        ours = last_lab_time(self.record)
        theirs = model.details.provenance.last_lab_time
        return ours is not None and theirs is not None and ours < theirs < time.time() + DAY

    def score(self, model: Fitted, rows: np.ndarray) -> Score:
        """Over all lab rows, the ARMSE is the one that the stage `evaluate` gives."""
        whole = self._as_read_by(model)
        states = model.scaling.states
        episodes = split_episodes(whole, [episode.rows for episode in self.record.episodes])
        by_episode = [Engine(model).run(episode.inputs, episode.sensors).x for episode in episodes]
        span_by_state = dict(zip(self.record.columns.states, self.record.composite_rows, strict=False))
        spans = [span_by_state.get(name, 1) for name in model.columns.states]
        sampled = np.concatenate([span_means(x, spans) for x in by_episode])[rows]
        truth = whole.states[rows]
        std = in_order_of(model, spread_by_state(self.record) | self.spreads)
        mean = np.broadcast_to(states.mean, truth.shape)
        is_stable = _is_stable(np.concatenate(by_episode), whole, states)
        return Score(armse(sampled, truth, std), armse(mean, truth, std), is_stable)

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
