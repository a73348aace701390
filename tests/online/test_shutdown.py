"""A shutdown, as `Estimator.step` and `Model.estimate` both find it."""

import pickle

import numpy as np
import pytest
import tank

from kmhe.live.stream import Stream
from kmhe.online.engine import Engine

SIGNALS = ["air", "DO", "pH"]


def with_shutdowns():
    table = tank.record(120, 3)
    table.loc[20:39, SIGNALS] = np.random.default_rng(0).normal(0, 0.01, (20, 3))
    table.loc[70:99, SIGNALS] = table.loc[69, SIGNALS].to_numpy()
    return table


def step(estimator, table, k):
    return estimator.step(table.loc[k, ["DO", "pH"]], table.loc[k - 1, ["air"]] if k else None)


def test_stepping_gives_what_estimate_gives_also_through_pickles():
    table = with_shutdowns()
    expected = tank.model().estimate(table)
    is_shutdown = expected["status"].str.startswith("shutdown")
    assert expected.index[is_shutdown].tolist() == [*range(20, 40), *range(81, 100)]
    assert expected["status"][40:70].eq("ok").all() and (expected["NH4"] - table["NH4"])[40:70].abs().max() < 0.2

    estimator = tank.model().estimator()
    for k in table.index:
        if k in (30, 40, 75):
            estimator = pickle.loads(pickle.dumps(estimator))
        x, std, status = step(estimator, table, k)
        assert status == expected["status"][k]
        assert [*x, *std] == pytest.approx(expected.iloc[k, 1:-1].tolist(), abs=1e-9)


def test_a_lab_result_from_a_shutdown_is_not_used():
    table = with_shutdowns()
    estimator = tank.model().estimator()
    for k in range(45):
        step(estimator, table, k)
    estimator.add_lab({"NH4": 0.0}, age=10)
    result = step(estimator, table, 45)
    assert result.status == "lab-unmatched:NH4"
    assert result.x[0] == pytest.approx(tank.model().estimate(table)["NH4"][45])


@pytest.mark.parametrize(("row", "still"), [(30, [0, 1]), (40, [0, 1]), (75, [5, 0])])
def test_an_older_state_file_goes_on_within_a_shutdown(row, still):
    readings = with_shutdowns()[SIGNALS].to_numpy()
    unbroken = Engine(tank.fitted())
    unbroken.run(readings[:row, :1], readings[:row, 1:])
    former = {key: array for key, array in unbroken.snapshot().items() if not key.startswith("shutdown")}
    if still[1]:
        former["pending_inputs"] = np.array([np.nan])
    stream = Stream(tank.fitted())
    stream.engine.restore(former)
    stream.restore(stream.snapshot() | {"last": readings[row - 1], "still": np.array(still)})
    found, expected = (engine.run(readings[row:, :1], readings[row:, 1:]) for engine in (stream.engine, unbroken))
    assert found.status == expected.status
    np.testing.assert_array_equal(found.x, expected.x)
