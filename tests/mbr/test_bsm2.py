import numpy as np

from benchmarks.bsm2 import YEAR, scaled_influent
from kmhe.mbr.influent import profile


def test_bsm2s_first_year_gets_the_loads_of_dry_weather_and_never_repeats():
    def loads(rows):
        return np.append((rows[:, :13] * rows[:, 13:]).mean(axis=0), rows[:, 13].mean())

    influent = scaled_influent()
    np.testing.assert_allclose(loads(influent[:YEAR]), loads(profile("dry", 1344, np.random.default_rng(0))), rtol=1e-3)
    assert len(np.unique(influent[:, 13])) > 0.9 * len(influent) > 1.4 * YEAR
