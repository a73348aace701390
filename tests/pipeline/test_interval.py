import numpy as np
import pytest
from scipy import stats

from kmhe.evaluation.trials import Scores


@pytest.mark.parametrize("errors", [[0.01, 2.0], [0.2, 0.21, 0.19]])
def test_an_armses_interval_is_students_but_never_negative(errors):
    summary = Scores(np.array(errors), np.ones(1), np.ones(1), np.ones((1, 1))).summary()
    low, high = stats.ttest_1samp(errors, 0).confidence_interval()
    assert (summary["armse_low"], summary["armse_high"]) == pytest.approx((max(low, 0), high))
