"""`Estimator.add_lab`, and its filter against a dense solution of the same Gaussian model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import truncnorm
from systems import ROLES, linear_run, table

import kmhe
from kmhe.model import parts_of
from kmhe.online.bias import kalman
from kmhe.online.bias import results as lab_results
from kmhe.online.bias.correction import BiasModel
from kmhe.online.bias.robust import Noises
from kmhe.online.bias.settings import BIAS
from kmhe.online.engine import Engine


@pytest.fixture(scope="module", params=["fitted", "version 1"])
def model(request):
    if request.param == "version 1":
        return kmhe.load(Path(__file__).with_name("model_v1") / "linear.kmhe")
    frame = table(linear_run(2000, 0, 0.05)[0])
    frame.loc[frame.index % 10 > 0, ["x1", "x2", "x3"]] = np.nan
    return kmhe.fit(frame, **ROLES, method="memory", bounds={"x1": (-1, None)})


def run(model, episode, arrivals):
    """`arrivals` holds (the row after which it is known, the row of its sample, its values)."""
    estimator = model.estimator()
    results = []
    for k in range(episode.rows):
        results.append(estimator.step(episode.sensors[k], episode.inputs[k - 1] if k else None))
        for known, sampled, values in arrivals:
            if known == k:
                estimator.add_lab(values, age=k - sampled)
    return tuple(np.array(block) for block in zip(*results, strict=True))


def regular(truth, every=10, delay=3):
    return [(k + delay, k, {"x2": truth[k, 1]}) for k in range(20, len(truth), every)]


def test_the_update_equals_the_dense_gaussian_solution(monkeypatch):
    monkeypatch.setattr(kalman, "adapt_noises", lambda statistics, innovation: Noises(innovation.noise))
    rng = np.random.default_rng(0)
    online, _ = linear_run(120, 5, 0.05)
    model = parts_of(kmhe.fit(table(linear_run(300, 0, 0.05)[0]), **ROLES, method="linear", horizon=1))
    spans = np.array([3, 20, 400, 500, 60, 60, 90.0])
    root = rng.normal(size=(3, 3))
    noise = rng.uniform(0.05, 0.1, 3)
    correlation = np.corrcoef(root @ rng.normal(size=(3, 9)))
    variances = rng.uniform(0.02, 0.2, (7, 3))
    bias = BiasModel(spans, variances, rng.normal(size=(2, 4)) / 4, noise, noise, correlation)
    calm = model.calibration._replace(bias=bias, inflation=None, usual_loo_residual=np.full(2, np.inf))
    model = kmhe.Model(replace(model, calibration=calm))
    samples = [
        (int(k + rng.integers(0, 25)), int(k), int(rng.integers(3)), rng.normal()) for k in rng.permutation(90)[:30] + 2
    ]
    arrivals = [(known, k, {f"x{i + 1}": value}) for known, k, i, value in samples]
    plain, plain_std, _ = run(model, online, [])
    x, std, _ = run(model, online, arrivals)

    scale = model.scaling.states
    scaled = model.scaling.apply(online)
    along = np.hstack([scaled.sensors, np.roll(scaled.inputs, 1, axis=0)]) @ bias.directions.T

    def covariance(k, i, m, j):
        h_k, h_m = ([1, 1, 1, 0, *along[row], scale.apply(plain[row])[state]] for row, state in ((k, i), (m, j)))
        return correlation[i, j] * np.sum(
            np.prod([h_k, h_m, np.sqrt(variances[:, i] * variances[:, j])], 0) * np.exp(-abs(k - m) / spans)
        )

    for row in (30, 61, 119):
        known = [(k, i, (value - plain[k, i]) / scale.std[i]) for arrived, k, i, value in samples if arrived < row]
        among = [[covariance(k, i, m, j) + noise[i] * (k == m) for m, j, _ in known] for k, i, _ in known]
        for j in range(3):
            with_row = np.array([covariance(k, i, row, j) for k, i, _ in known])
            prior = covariance(row, j, row, j) + noise[j]
            gain = np.linalg.solve(among, with_row)
            assert (x - plain)[row, j] / scale.std[j] == pytest.approx(gain @ [e for *_, e in known], abs=1e-5)
            assert (std / plain_std)[row, j] ** 2 == pytest.approx(1 - gain @ with_row / prior, abs=1e-5)


def test_a_result_acts_only_once_it_is_known_and_narrows_the_interval_for_a_while(model):
    online, _ = linear_run(900, 1, 0.05)
    plain, plain_std, _ = run(model, online, [])
    x, std, _ = run(model, online, [(60, 58, {"x2": plain[58, 1] + plain_std[58, 1]})])
    assert (x[:61] == plain[:61]).all() and (std[:61] == plain_std[:61]).all() and x[61, 1] > plain[61, 1]
    ratio = (std / plain_std)[:, 1]
    assert ratio[61] < ratio[850:].mean() < 1


@pytest.mark.parametrize("seed", range(4))
def test_late_repeated_and_corrected_results_end_as_if_in_order(model, seed, monkeypatch):
    monkeypatch.setattr(lab_results, "BIAS", BIAS._replace(cache_bytes=seed % 2 * 2**20))
    online, truth = linear_run(300, 2, 0.05)
    rng = np.random.default_rng(seed)
    samples = [(k, {f"x{i + 1}": truth[k, i] + 0.2}) for k in range(10, 200, 7) for i in range(3) if rng.random() < 0.7]
    messy = [(k + int(rng.integers(20, 80)), k, values) for k, values in samples + samples[::3]]
    messy += [(k + 5, k, {name: 30 * value for name, value in values.items()}) for k, values in samples[::4]]
    expected = run(model, online, [(k, k, values) for k, values in samples])
    found = run(model, online, messy)
    np.testing.assert_allclose(found[0][285:], expected[0][285:], atol=1e-12)
    np.testing.assert_allclose(found[1][285:], expected[1][285:], atol=1e-12)


@pytest.mark.parametrize("drift", [lambda k: 3.0 * (k > 300), lambda k: k / 200], ids=["step", "ramp"])
def test_a_drift_that_training_never_showed_is_followed(model, drift):
    online, truth = linear_run(1000, 3, 0.05)
    before = np.sqrt(np.mean((run(model, online, [])[0] - truth)[400:, 1] ** 2))
    truth[:, 1] += drift(np.arange(1000))
    x, std, _ = run(model, online, regular(truth))
    errors = (x - truth)[400:, 1]
    assert np.sqrt(np.mean(errors**2)) < max(1.5 * before, 0.2) and (np.abs(errors) < 1.96 * std[400:, 1]).mean() > 0.85


def test_one_wild_result_is_flagged_and_does_no_harm(model):
    online, truth = linear_run(400, 4, 0.05)
    clean = regular(truth)
    slipped = [(known, k, {"x2": 25.0} if k == 200 else values) for known, k, values in clean]
    x, _, status = run(model, online, slipped)
    without = run(model, online, [r for r in clean if r[1] != 200])[0]
    assert [k for k, text in enumerate(status) if "lab-outlier:x2" in text] == [204]
    np.testing.assert_allclose(x, without, atol=1e-9)


def test_bounds_hold(model):
    online, _ = linear_run(200, 5, 0.05)
    assert run(model, online, [(k, k, {"x1": -9.0}) for k in range(20, 200, 5)])[0][:, 0].min() == -1


def test_a_result_corrects_the_states_whose_errors_go_with_it():
    def with_common_error(rows, seed):
        episode, truth = linear_run(rows, seed, 0.02)
        common = np.sin(np.arange(rows) / 70 + seed)[:, None] * [1, 0, -1]
        return episode._replace(states=episode.states + common), truth + common

    model = kmhe.fit(table(with_common_error(3000, 0)[0]), **ROLES, method="linear", horizon=3)
    online, truth = with_common_error(600, 1)
    arrivals = [(k, k, {"x1": truth[k, 0]}) for k in range(10, 600, 10)]
    plain, corrected = (np.abs(run(model, online, given)[0] - truth)[50:, 2].mean() for given in ([], arrivals))
    assert corrected < 0.4 * plain


def test_old_results_and_bounded_memory(model, monkeypatch):
    monkeypatch.setattr(lab_results, "BIAS", BIAS._replace(max_open_samples=20))
    online = linear_run(3 * BIAS.kept_rows, 6, 0.05)[0]
    engine = Engine(parts_of(model))
    plain = engine.run(*online[:2]).x
    sizes = []

    def status():
        return engine.step(online.sensors[-1], online.inputs[-1]).status

    engine.add_lab({"x2": 0.0}, age=engine.steps + 5)
    assert "lab-unmatched:x2" in status() and "lab" not in status()
    engine.add_lab({"x2": plain[799, 1]}, age=engine.steps - 800)  # from the ring that holds every eighth row
    assert "lab" not in status() and abs(engine._state.labs.correction.means).max() < 1e-6
    for _ in range(3):
        for k in range(30):  # Readings that never changed would be a shutdown.
            engine.add_lab({"x3": engine.step(online.sensors[-1] + 1e-6 * k, online.inputs[-1]).x[2]})
        sizes.append(len(engine.snapshot()["samples"]))
    assert sizes == [20] * 3 and engine.max_lab_age >= 65_000


def test_a_snapshot_holds_the_results_that_are_no_longer_open(model, monkeypatch):
    monkeypatch.setattr(lab_results, "BIAS", BIAS._replace(max_open_samples=3))
    online, truth = linear_run(120, 8, 0.05)
    engine = Engine(parts_of(model))
    for stop in range(10, 101, 10):
        engine.run(*online.cut(stop - 10, stop)[:2])
        engine.add_lab(truth[stop - 1] + 0.3)
    snapshot = engine.snapshot()
    restored = Engine(parts_of(model))
    restored.restore(snapshot)
    settled = {key.removeprefix("settled_") for key in snapshot if key.startswith("settled_")}
    assert settled == {"step", "mean", "covariance", "factors", "trends", "suspects", "usefulness"}
    np.testing.assert_array_equal(restored.run(*online.cut(100)[:2])[:2], engine.run(*online.cut(100)[:2])[:2])


def test_a_composite_result_is_compared_with_the_mean_over_its_period(model):
    online = linear_run(100, 7, 0.05)[0]
    engine = Engine(parts_of(model))
    engine.add_lab({"x2": engine.run(*online[:2]).x[66:90, 1].mean()}, age=10, span=24)
    assert engine._state.labs.correction.step[0] and abs(engine._state.labs.correction.means).max() < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
def test_a_run_of_wild_results_and_limits_leaves_a_valid_covariance(model, size):
    rng = np.random.default_rng(0)
    online = linear_run(180, 7, 0.05)[0]
    engine = Engine(parts_of(model))
    for row in range(0, 180, 3):
        std = engine.run(*online.cut(row, row + 3)[:2])[1]
        assert np.isfinite(std).all()
        is_wild = 30 < row < 120 and rng.random() < 0.7
        engine.add_lab(rng.uniform(0.5, 1, 3) * (size if is_wild else 0.1), sides=rng.choice([-1, 0, 0, 1], 3))
    for posterior in engine._state.labs._cache.values():
        assert posterior.covariance.diagonal().min() >= 0


@pytest.mark.parametrize(("limit", "side"), [(0.3, 1), (0.3, -1), (-2.0, -1), (-9.0, 1)])
def test_a_value_past_a_limit_has_the_truncated_normals_moments(limit, side):
    mean, kappa = kalman._censored_innovation(limit, 4.0, side)
    expected = truncnorm(*((limit / 2, np.inf) if side > 0 else (-np.inf, limit / 2)), scale=2)
    assert (mean, 4 * (1 - kappa)) == pytest.approx((expected.mean(), expected.var()), abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"x9": 1},), "names x9"),
        (({"x1": "a"},), "must hold numbers"),
        (({"x1": 1}, -1), "age is -1"),
        (({}, 1.5), "whole"),
    ],
)
def test_bad_results_are_named(model, arguments, message):
    with pytest.raises(kmhe.KmheError, match=message):
        model.estimator().add_lab(*arguments)
