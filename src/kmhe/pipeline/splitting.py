"""Cut a record in time, into the parts that train, validate and test, and put parts together again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmhe.fitting.cleaning.screening import examine
from kmhe.fitting.folds import split
from kmhe.records.origin import Origin
from kmhe.records.record import Episode, Record, cut_episodes, join_episodes

_LEAD_IN_ROWS = 1000  # that warm an estimator up before the test record


class Part(NamedTuple):
    record: Record
    continues: bool = False  # whether its first row directly follows the last of the part before it


class Parts(NamedTuple):
    offline: Part
    validation: Part
    test: Part

    @property
    def history(self) -> Record:
        """All that a model may learn from."""
        return join_records(self.offline.record, self.validation)


def split_record(record: Record, validation_share: float, test_share: float) -> Parts:
    """The shares are of all lab rows. The notes of the parts include those of screening."""
    earlier, test = cut_record(record, test_share)
    # The test rows have no say in what is learned. They only lose the error codes that the earlier rows have shown.
    screened = examine(earlier)
    test_episodes = tuple(screened.without_codes(episode) for episode in test.record.episodes)
    test_record = replace(screened.record, episodes=test_episodes, origin=test.record.origin)
    offline, validation = cut_record(screened.record, validation_share / (1 - test_share))
    return Parts(Part(offline), validation, Part(test_record, test.continues))


def cut_record(record: Record, share: float) -> tuple[Record, Part]:
    """The earlier rows, and the later ones that hold that share of the lab rows."""
    earlier, later = split(record.episodes, share)
    cut = count_rows(earlier)
    is_inside_an_episode = len(earlier) + len(later) > len(record.episodes)
    later_part = Part(_with_rows(record, later, slice(cut, None)), is_inside_an_episode)
    return _with_rows(record, earlier, slice(cut)), later_part


def join_records(first: Record, second: Part) -> Record:
    """Undo `cut_record`."""
    *earlier, last = first.episodes
    following, *later = second.record.episodes
    seam = [join_episodes([last, following])] if second.continues else [last, following]
    origin = None
    if first.stamps and second.record.stamps:
        times = np.concatenate([first.stamps.values, second.record.stamps.values])
        origin = Origin(first.stamps._replace(values=times), ())
    return replace(first, episodes=(*earlier, *seam, *later), origin=origin)


def lead_in(test: Part, history: Record) -> Record:
    """The test record, led in by the rows before it without their lab values, so that an estimator is warm."""
    if not test.continues:
        return test.record
    last = history.episodes[-1].cut(-_LEAD_IN_ROWS)
    unlabelled = last._replace(states=np.full_like(last.states, np.nan))
    return join_records(_with_rows(history, [unlabelled], slice(-last.rows, None)), test)


def rows_from(record: Record, first_row: int) -> Record:
    _, episodes = cut_episodes(record.episodes, first_row)
    return _with_rows(record, episodes, slice(first_row, None))


def count_rows(episodes: Sequence[Episode]) -> int:
    return sum(episode.rows for episode in episodes)


def count_lab_rows(record: Record) -> int:
    return sum(int(episode.labelled.sum()) for episode in record.episodes)


def _with_rows(record: Record, episodes: Sequence[Episode], rows: slice) -> Record:
    """The record with only these episodes, which are those of its `rows`."""
    stamps = record.stamps
    origin = Origin(stamps._replace(values=stamps.values[rows]), ()) if stamps else None
    return replace(record, episodes=tuple(episodes), origin=origin)
