"""Finding the rows that a model was fitted on."""

import numpy as np
import pytest
import tank

from kmhe.fitting.provenance import rows_seen, with_record
from kmhe.online.provenance import Provenance
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_history, read_record, read_test
from kmhe.records.record import Columns, Episode, Record, join_episodes


@pytest.mark.parametrize("seed", range(20))
def test_every_fitted_lab_row_is_found_and_few_others(seed):
    rng = np.random.default_rng(seed)
    whole = Episode(*(rng.normal(size=(3000, 2)).round(1) for _ in range(3)))
    whole.states[rng.random(3000) > rng.choice([0.05, 1])] = np.nan
    (start, stop), (first, last) = (np.sort(rng.choice(30, 2, replace=False)) * 100 for _ in range(2))
    record = Record(Columns(("a", "b"), ("c", "d"), ("e", "f")), (whole.cut(start, stop),))
    marks, part = with_record(Provenance(), record).lab_marks, whole.cut(first, last)
    labs, rows = ~np.isnan(part.states[:, 0]), np.arange(first, last)
    found, truth = rows_seen(marks, part)[labs], ((rows >= start) & (rows < stop))[labs]
    assert found[truth].all() and found[~truth].sum() <= (marks.stride if truth.any() else 0)
    assert len(marks.hashes) < 2100


@pytest.mark.parametrize("gap", [False, True])
def test_the_split_of_a_table_is_joined_again_only_where_it_had_no_gap(tmp_path, gap):
    frame = tank.record(110).drop(index=range(70, 80) if gap else range(100, 110))
    frame.to_parquet(tmp_path / "plant.parquet")
    tables, folders = {"path": tmp_path / "plant.parquet", **tank.ROLES}, Folders(tmp_path)
    make_data(Params.model_validate({"data": {"source": "tables", "tables": tables}}), folders)
    history, (test,) = read_history(folders).episodes, read_test(folders).episodes
    assert [episode.rows for episode in history] == ([70, 15] if gap else [85])
    assert np.array_equal(join_episodes(history).states[:, 0], frame["NH4"][:85])
    assert np.array_equal(test.sensors[:, 0], frame["DO"][70 if gap else 0 :])
    assert np.isnan(test.states[:-15]).all()
    assert np.array_equal(test.states[-15:], read_record(folders.record("test")).episodes[0].states)
