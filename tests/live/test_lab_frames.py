"""Lab tables through `Model.estimate`. The truth is an estimator that is given each result by hand."""

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe

STATES = tank.ROLES["states"]
NUMBERS = [*STATES, "NH4_std", "NO3_std"]
ROW = pd.Timedelta("15min")


def drifted(rows=120, seed=1):
    plant = tank.record(rows, seed)
    return plant.assign(NH4=plant["NH4"] + 0.03, NO3=plant["NO3"] - 0.02)


def by_hand(plant, results):
    """`results` holds the row that each acts on, the row of its sample, and its values."""
    estimator, rows = tank.model().estimator(), []
    for k in range(len(plant)):
        for _, sampled, values in (result for result in results if result[0] == k):
            estimator.add_lab(values, age=k - 1 - sampled)
        result = estimator.step(plant.iloc[k], plant.iloc[k - 1] if k else None)
        rows.append([*result.x, *result.std])
    return np.array(rows)


@pytest.mark.parametrize(("delay", "rows"), [(None, 1), (0, 1), ("15min", 1), ("20min", 2), (pd.Timedelta("6h"), 24)])
def test_a_result_acts_from_the_first_row_at_which_it_is_known(delay, rows):
    plant = drifted()
    found = tank.model().estimate(plant, labs=plant[["time", *STATES]][10::9], lab_delay=delay)
    expected = by_hand(plant, [(k + rows, k, plant.loc[k, STATES]) for k in range(10, 120, 9)])
    np.testing.assert_allclose(found[NUMBERS], expected, rtol=1e-12)


@pytest.mark.parametrize("time", [np.arange(120), np.arange(120) * 0.1, None])
def test_the_table_itself_with_numbers_for_times_or_none(time):
    plant, history = drifted().drop(columns="time"), tank.record(600, 0).drop(columns="time")
    step = 1 if time is None else time[1]
    if time is not None:
        plant["time"], history["time"] = time, np.arange(600) * step
    model = kmhe.fit(history, **tank.ROLES, method="linear", horizon=3)
    found = model.estimate(plant, labs=plant, lab_delay=3 * step)
    estimator = model.estimator()
    for k in range(120):
        if k >= 3:
            estimator.add_lab(plant.loc[k - 3, STATES], age=2)
        result = estimator.step(plant.iloc[k], plant.iloc[k - 1] if k else None)
        np.testing.assert_allclose(found.loc[k, STATES].astype(float), result.x, rtol=1e-12)
