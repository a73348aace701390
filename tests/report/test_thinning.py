import numpy as np
import pytest
from pages import unpacked

from kmhe.report.flags import MEANINGS, group_into_lanes, parse_flags
from kmhe.report.packing import pack
from kmhe.report.sensor_worth import choose_windows
from kmhe.report.thinning import decimate, find_spells


@pytest.mark.parametrize("seed", range(3))
def test_spikes_gaps_and_rare_lab_values_outlast_the_thinning_of_a_million_rows(seed):
    rng = np.random.default_rng(seed)
    estimates = rng.normal(size=10**6)
    labs = np.full(10**6, np.nan)
    starts = np.zeros(10**6, bool)
    spikes, sampled, gaps = (
        np.arange(count) * (10**6 // count) + rng.integers(1, 900, count) for count in (40, 999, 30)
    )
    estimates[spikes] = rng.choice([-9, 9], 40)
    labs[sampled] = 0
    starts[gaps] = True
    rows = decimate([estimates, labs], labs, starts, 8000)
    assert 4000 < len(rows) <= 8000 and np.diff(rows).max() < 1000
    assert np.isin(np.concatenate([spikes, sampled, gaps, gaps - 1, [0, 10**6 - 1]]), rows).all()


@pytest.mark.parametrize("seed", range(3))
def test_joined_spells_cover_every_flagged_row_and_keep_a_lone_one_apart(seed):
    marked = np.random.default_rng(seed).random(20_000) < 0.2
    marked[9000:11_000] = np.arange(9000, 11_000) == 10_000
    found = np.column_stack(find_spells(marked, np.arange(20_000.0), 50))
    covered = np.zeros(20_000, bool)
    for first, last in found:
        covered[first : last + 1] = True
    assert len(found) <= 50 and covered[marked].all() and [10_000, 10_000] in found.tolist()


def test_packing_keeps_small_moves_of_a_large_value_beside_a_wild_one():
    values = np.array([101_325.02, np.nan, 101_325.03, -3e9, 101_325.01])
    np.testing.assert_allclose(unpacked(pack(values, 0.004)), values, rtol=0, atol=1e-3)


def test_a_sample_keeps_its_budget_and_the_values_of_a_rare_state():
    known = np.zeros((10**6, 2), bool)
    known[:, 0] = True
    known[[5000, 700_001], 1] = True
    fed, compared = choose_windows(known, 50_000)
    assert 30_000 < fed.sum() <= 50_000 and np.isin([5000, 700_001], compared).all()
    assert fed[compared].all() and fed[compared - 1000].all() and compared[-1] > 900_000


def test_flags_are_told_apart_whatever_the_columns_are_called():
    status = np.array(["ok", "gap;missing:a;b", "missing:a", "missing:a;b;drift:c:d"], object)
    found = {(flag.word, flag.subject): flag.rows.tolist() for flag in parse_flags(status, ["a", "a;b", "c:d"])}
    assert found == {("missing", "a;b"): [1, 3], ("missing", "a"): [2], ("gap", ""): [1], ("drift", "c:d"): [3]}
    assert all(word in MEANINGS for word, _ in found)


def test_many_flags_share_lanes_and_none_is_lost():
    names = [f"s{number}" for number in range(100)]
    lanes = group_into_lanes(parse_flags(np.array([f"spike:{name}" for name in names], object), names))
    assert len(lanes) == 17 and sorted(np.concatenate([lane.rows for lane in lanes])) == list(range(100))
