import numpy as np
import pytest
from sklearn.linear_model import Ridge
from systems import ROLES, linear_run, nonlinear_run, shared_file, table

import kmhe
from kmhe.evaluation.inspection import fit_summary
from kmhe.fitting.completion import completed
from kmhe.model import parts_of
from kmhe.records.record import Scaling
from kmhe.scoring import armse


def error(model, run):
    episode, truth = run
    return armse(model.estimate(table(episode))[list(model.states)].to_numpy()[20:], truth[20:])


def test_the_lift_is_kept_where_it_wins():
    frame, test = table(nonlinear_run(990, 0)[0]), nonlinear_run(500, 1)
    model = kmhe.fit(frame, **ROLES)
    assert parts_of(model).details.method == "koopman"
    assert error(model, test) < 0.3 * error(kmhe.fit(frame, **ROLES, method="linear"), test)


def test_the_linear_model_is_kept_with_a_note_where_it_does_not():
    model = kmhe.fit(table(linear_run(400, 0, 0.1, disturbance=0.3)[0]), **ROLES)
    summary = fit_summary(parts_of(model))
    assert parts_of(model).details.method == "linear" and "did not clearly beat the linear model" in summary
    validation = parts_of(model).details.validation
    assert validation.rmse["x1"] < 0.2 * validation.rmse_of_mean["x1"]
    assert f"{validation.rmse['x1']:.4g}" in summary and f"{validation.rmse_of_mean['x1']:.4g}" in summary


def test_episodes_holes_and_redundant_columns():
    frames, rng = [table(linear_run(300, seed, 0.02)[0]) for seed in range(3)], np.random.default_rng(0)
    frames = [frame.mask(rng.random(frame.shape) < [0, 0, 0.05, 0.05, 0.2, 0.2, 0.2]) for frame in frames]
    frames[0].loc[50, "y1"] = 99999.0
    frames = [frame.assign(u3=7.0, y3=2 * frame["y2"] + 1) for frame in frames]
    model = kmhe.fit(frames, **ROLES, method="linear")
    notes = " ".join(parts_of(model).details.notes)
    assert "'u3' is constant" in notes and "'y3' is a duplicate of 'y2'" in notes and "99999" in notes
    episode, truth = linear_run(300, 9, 0.02)
    online = table(episode).assign(u3=7.0, y3=lambda frame: 2 * frame["y2"] + 1)
    assert armse(model.estimate(online)[list(model.states)].to_numpy()[20:], truth[20:]) < 0.15


def test_without_inputs():
    model = kmhe.fit(table(linear_run(500, 0, 0.02)[0]), sensors=["y*"], states=["x1"], method="koopman")
    episode, truth = linear_run(200, 1, 0.02)
    assert armse(model.estimate(table(episode))[["x1"]].to_numpy(), truth[:, :1]) < 0.05


def test_sparse_lab_values_each_on_its_own_rows_beat_ridge_regression():
    (episode, _), (online, truth) = linear_run(3000, 0, 0.3), linear_run(1000, 1, 0.3)
    episode.states[np.arange(3000)[:, None] % 23 != [0, 7, 11]] = np.nan
    model = kmhe.fit(table(episode), **ROLES, method="linear")

    def windows(run):
        return np.hstack([np.roll(np.hstack([run.sensors, run.inputs]), lag, axis=0) for lag in range(3)])

    ridge = [
        Ridge().fit(windows(episode)[~np.isnan(x)], x[~np.isnan(x)]).predict(windows(online)) for x in episode.states.T
    ]
    assert error(model, (online, truth)) < armse(np.transpose(ridge)[20:], truth[20:])


def test_an_outage_splits_the_record_and_a_blip_does_not():
    episode = linear_run(100, 0)[0]
    episode.sensors[10], episode.sensors[40:50] = np.nan, np.nan
    pieces = completed([episode], Scaling.of([episode]))
    assert [piece.rows for piece in pieces] == [40, 50] and all(np.isfinite(np.hstack(piece)).all() for piece in pieces)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (200, {"bounds": {"x1": (2, 1)}}, "bounds on 'x1' are contradictory"),
        (200, {"bounds": {"x*": (0, None), "x2": (None, -1)}}, "bounds on 'x2' are contradictory"),
        (200, {"bounds": {"x9": (0, 1)}}, "'x9' names no state"),
        (200, {"bounds": {"x1": 0}}, "must be a pair"),
        (200, {"method": "magic"}, "Choose one of koopman, paper, linear"),
        (200, {"horizon": 100_000}, "can be 1 to 200"),
        (200, {"horizon": 0}, "can be 1 to 200"),
        (30, {"horizon": 25, "method": "linear"}, "too short for a horizon of 25"),
        (5, {}, "too short"),
    ],
)
def test_bad_requests_are_named(rows, options, message):
    with pytest.raises(kmhe.KmheError, match=message):
        kmhe.fit(table(linear_run(rows, 0, 0.1)[0]), **ROLES, **options)


@pytest.mark.parametrize("name", ["debutanizer", "air quality"])
def test_real_records_against_the_best_ridge_regression(name):
    from benchmarks.real_records import RECORDS, measure

    shared_file(f"real/{RECORDS[name][0]}")
    assert measure(name)["ratio"] <= 1.05
