from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from systems import ROLES, columns_of, linear_run, nonlinear_run, shared_file, table

import kmhe
from kmhe.evaluation.inspection import fit_summary
from kmhe.fitting.data import KERNELS
from kmhe.fitting.route import fit_record, training_data
from kmhe.model import parts_of
from kmhe.records.assembly import make_record
from kmhe.records.record import Record
from kmhe.scoring import armse


def error(model, run):
    episode, truth = run
    return armse(model.estimate(table(episode))[list(model.states)].to_numpy()[20:], truth[20:])


@pytest.mark.parametrize("method", [None, "koopman", "blend"])
@pytest.mark.usefixtures("two_folds")
def test_a_lift_sees_what_no_linear_model_can(method):
    frame, test = table(nonlinear_run(990, 0)[0]), nonlinear_run(500, 1)
    model = kmhe.fit(frame, **ROLES, method=method)
    assert error(model, test) < 0.3 * error(kmhe.fit(frame, **ROLES, method="linear"), test)


def test_the_summary_compares_with_the_mean_and_the_last_lab_value():
    frame, rng = table(linear_run(380, 0, 0.1, disturbance=0.3)[0]), np.random.default_rng(0)
    frame["x3"] = rng.normal(size=380)
    frame["x2"] = np.sin(np.arange(380) / 9)
    model = parts_of(kmhe.fit(frame, **ROLES))
    summary, validation = fit_summary(model), model.details.validation
    assert validation.rmse["x1"] < 0.2 * validation.rmse_of_mean["x1"]
    assert validation.rmse_of_last["x1"] == pytest.approx(np.sqrt((frame["x1"].diff() ** 2).mean()))
    assert all(f"{e['x1']:.4g}" in summary for e in (validation.rmse, validation.rmse_of_mean, validation.rmse_of_last))
    assert "add next to nothing for x2, x3" in summary and "for x2, holding the last lab value does better" in summary


@pytest.mark.parametrize("method", ["linear", "memory", "koopman"])
@pytest.mark.usefixtures("two_folds")
def test_inputs_and_no_sensor(method):
    (episode, _), (online, truth) = linear_run(600, 0, 0.02), linear_run(200, 1)
    model = kmhe.fit(table(episode), inputs=["u*"], states=["x*"], method=method)
    assert error(model, (online, truth)) < 0.15 * truth.std()
    assert model.estimator().step([]).status == "ok"


@pytest.mark.parametrize("rows", [12, 40, 90])
def test_a_very_short_record_with_more_columns_than_rows(rows):
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame(rng.normal(size=(rows + 200, 3)) @ rng.normal(size=(3, 50))).add_prefix("y")
    frame += 0.1 * rng.normal(size=frame.shape)
    frame["x"] = frame["y0"] - frame["y1"] + 0.1 * rng.normal(size=len(frame))
    model = kmhe.fit(frame[:rows], sensors=["y*"], states=["x"])
    estimates = model.estimate(frame)[rows:]
    misses = (estimates["x"] - frame["x"][rows:]).abs()
    assert np.sqrt((misses**2).mean()) < 0.5 * frame["x"].std() and (misses < 1.96 * estimates["x_std"]).mean() > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_do_not_chase_a_drift_in_the_lab(seed):
    """The lab's offset and a useless sensor both wander, so that one seems to explain the other."""
    (episode, truth), rng = linear_run(2000, 0, 0.05), np.random.default_rng(seed)
    useless, offset = np.cumsum(rng.normal(size=(2, 2000)), axis=1) / 20
    frame = table(episode).assign(y3=useless, x1=lambda frame: (frame["x1"] + offset).where(frame.index % 10 == 0))
    data = training_data(make_record(frame, **ROLES | {"states": ["x1"]}))
    aware, unaware = (
        np.std(
            data.signals.scaling.states.undo(data.everything.regression(prior, 0)(data.features, frame.index))
            - truth[:, 0]
        )
        for prior in KERNELS[:2]
    )
    assert aware < 0.5 * unaware


@pytest.mark.parametrize("method", ["linear", "memory"])
def test_a_composite_sample_is_the_mean_over_its_period(method):
    (episode, _), test = linear_run(2400, 0, 0.02), linear_run(300, 1, 0.02)
    means = pd.DataFrame(episode.states).rolling(12).mean().to_numpy()
    frame = table(episode._replace(states=np.where(np.arange(2400)[:, None] % 12 == 11, means, np.nan)))
    record = make_record(frame, **ROLES)
    as_mean, as_grab = (
        kmhe.Model(fit_record(replace(record, composite_rows=(n,) * 3), method=method).model) for n in (12, 1)
    )
    assert error(as_mean, test) < 0.3 * error(as_grab, test)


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


@pytest.mark.usefixtures("two_folds")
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
    pieces = training_data(Record(columns_of(episode), (episode,))).everything.centred.training()
    assert [piece.rows for piece in pieces] == [40, 50] and all(np.isfinite(np.hstack(piece)).all() for piece in pieces)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (200, {"bounds": {"x1": (2, 1)}}, "bounds on 'x1' are contradictory"),
        (200, {"bounds": {"x*": (0, None), "x2": (None, -1)}}, "bounds on 'x2' are contradictory"),
        (200, {"bounds": {"x9": (0, 1)}}, "'x9' names no state"),
        (200, {"bounds": {"x1": 0}}, "must be a pair"),
        (200, {"method": "magic"}, "Choose one of blend, koopman, linear, memory, paper, wolff"),
        (200, {"horizon": 100_000}, "can be 1 to 200"),
        (200, {"horizon": 0}, "can be 1 to 200"),
        (30, {"horizon": 25, "method": "linear"}, "too short for a horizon of 25"),
        (5, {}, "too short"),
    ],
)
def test_bad_requests_are_named(rows, options, message):
    with pytest.raises(kmhe.KmheError, match=message):
        kmhe.fit(table(linear_run(rows, 0, 0.1)[0]), **ROLES, **options)


@pytest.mark.parametrize(("name", "ratio"), [("tanks", 1.0), ("tower", 1.3)])
def test_real_records_against_the_best_linear_rival_in_hindsight(name, ratio, monkeypatch):
    from benchmarks.plant_records import Task
    from benchmarks.real_records import score_kmhe
    from benchmarks.rivals import by_hand
    from benchmarks.rivals.on_records import score_rivals

    shared_file("records/index.json")
    every = by_hand._candidates
    monkeypatch.setattr(by_hand, "_candidates", lambda *a: (c for c in every(*a) if c[0] in ("mean", "ridge", "PLS")))
    task = Task(name, sparse=True, validation=True)
    best = min(scores["error"] for scores in score_rivals(task)["without"].values())
    assert score_kmhe(task)["without"]["error"] < ratio * best


def test_the_default_keeps_the_linear_model_on_a_linear_plant():
    model = parts_of(kmhe.fit(table(linear_run(350, 0, 0.01)[0]), **ROLES))
    assert model.details.tried["linear"] < min(error for name, error in model.details.tried.items() if "memory" in name)
    assert model.details.method == "linear"
