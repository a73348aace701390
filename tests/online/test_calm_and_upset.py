from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from systems import ROLES, A, B, C, columns_of, linear_model, linear_run, table, unscaled_model

import kmhe
from kmhe.fitting.checking import Candidate, check_candidate
from kmhe.fitting.data import training_data
from kmhe.fitting.folds import holdout_fold
from kmhe.fitting.uncertainty import intervals
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.engine import Engine
from kmhe.records.record import Episode, Record


@pytest.mark.parametrize(("rows", "plant_follows", "restarts"), [(40, False, [46]), (10, False, []), (40, True, [])])
def test_the_window_restarts_after_inputs_were_long_out_of_range_and_the_model_did_not_hold(
    rows, plant_follows, restarts
):
    model = unscaled_model([linear_run(2000, 0, 0.01)[0]], NoiseVariances(2))
    run = linear_run(100, 1, 0.01)[0]
    usual = Engine(model).run(*run[:2], traced=True).loo_residual[5:].std(axis=0)
    limits = model.calibration.limits._replace(low=np.array([-99, -99, -4, -4.0]), high=np.array([99, 99, 4, 4.0]))
    calibration = model.calibration._replace(usual_loo_residual=usual, limits=limits, upset_threshold=36.0)
    run.inputs[5 : 5 + rows, 0] = 9
    if plant_follows:
        x = np.zeros(3)
        for k in range(100):
            run.sensors[k] = C @ x
            x = A @ x + B @ run.inputs[k]
    status = Engine(replace(model, calibration=calibration)).run(*run[:2]).status
    assert [k for k, text in enumerate(status) if "lost" in text] == restarts


def test_std_leaves_out_the_labs_noise_also_for_a_state_that_a_sensor_reads():
    def run(rows, seed):
        rng = np.random.default_rng(seed)
        x = lfilter([0.2], [1, -0.98], rng.normal(size=(rows, 1)), axis=0)
        return Episode(x[:, :0], x + 0.08 * rng.normal(size=x.shape), x + 0.1 * rng.normal(size=x.shape)), x

    training = run(4000, 0)[0]
    test, truth = run(4000, 2)
    fold = holdout_fold(training_data(Record(columns_of(training), (training,), None)), [run(2000, 1)[0]])
    model = linear_model(fold, NoiseVariances(1))
    model = check_candidate(Candidate(model, [(fold, model)]), fold).model
    batch = Engine(model).run(*test[:2])
    assert not model.details.validation.std_includes_lab_noise
    assert np.sqrt(np.mean(batch.std**2)) == pytest.approx(np.std(batch.x - truth), rel=0.25)


@pytest.mark.parametrize(("power", "slope"), [(1, 1.0), (0, 0.0)])
def test_the_variance_falls_in_a_calm_only_if_the_errors_do(power, slope):
    rng = np.random.default_rng(0)
    level = np.repeat(rng.uniform(0.4, 1.6, 200), 200)[:, None]
    errors = np.repeat(rng.normal(size=(4000, 6)), 10, axis=0) * level ** (power / 2)
    residuals = errors + rng.normal(size=errors.shape)
    found = intervals.calm_slopes(residuals, np.full(6, 0.9), level, np.ones(6, bool))
    np.testing.assert_allclose(0 if found is None else found, slope, atol=0.2)


@pytest.mark.parametrize("method", ["linear", "memory"])
def test_intervals_hold_when_all_sensors_or_inputs_are_missing(method):
    redundant = {"c": np.vstack([np.eye(3)] * 2)}
    model = kmhe.fit(table(linear_run(300, 0, 0.05, **redundant)[0]), **ROLES, method=method)
    run, truth = linear_run(2000, 1, 0.05, **redundant)
    out = np.arange(2000) % 60 >= 30
    for lost in ("y", "u", "[uy]"):
        frame = table(run)
        frame.loc[out, frame.filter(regex=lost).columns] = np.nan
        found = model.estimate(frame)
        misses = np.abs(found[["x1", "x2", "x3"]].to_numpy() - truth)
        std = found.filter(like="_std").to_numpy()
        assert (misses < 1.96 * std)[out].mean() > 0.7, lost
    assert np.sqrt(np.mean(std[out] ** 2)) < 2 * np.sqrt(np.mean(misses[out] ** 2))
