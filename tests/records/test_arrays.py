import numpy as np

from kmhe.arrays import true_runs


def test_runs_may_touch_either_end() -> None:
    assert true_runs([True, True, False, True]) == [slice(0, 2), slice(3, 4)]


def test_a_mask_without_true_has_no_runs() -> None:
    assert true_runs(np.zeros(3, dtype=bool)) == []
    assert true_runs(np.zeros(0, dtype=bool)) == []
