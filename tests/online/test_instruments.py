"""Self-calibration, on a plant whose instruments' errors are known because the test made them."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import mixer
import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.cli import main
from kmhe.fitting.instruments.relations import jacobian, learn_relations, row_terms
from kmhe.model import Model, parts_of
from kmhe.online import engine, kernel
from kmhe.online.instruments.blurring import blur

STATES = mixer.ROLES["states"]
STD = [f"{name}_std" for name in STATES]
ROWS = 1000
TODAY = mixer.record(ROWS, 1)
GAINS = mixer.field_gains(2)
FIELD = mixer.with_gains(TODAY, GAINS)


def uncalibrated():
    fitted = parts_of(mixer.model())
    return Model(replace(fitted, calibration=fitted.calibration._replace(instruments=None)))


def rmse(estimates, truth=TODAY, first=100):
    return float(np.sqrt(np.mean((estimates[STATES] - truth[STATES])[first:].to_numpy() ** 2)))


def arrays(table):
    return table[mixer.ROLES["inputs"]].to_numpy(float), table[mixer.SENSORS].to_numpy(float)


def test_exact_instruments_lose_nothing():
    estimates = mixer.model().estimate(TODAY)
    assert rmse(estimates) < 1.05 * rmse(uncalibrated().estimate(TODAY))
    assert (estimates["status"] == "ok").mean() > 0.99
    assert "off" not in set(mixer.model().instrument_errors(TODAY)["status"])


def test_many_small_errors_are_taken_off_without_flags_and_the_intervals_hold():
    errors, errors_without, covered, flagged = [], [], [], []
    for seed in range(8):
        truth = mixer.record(ROWS, 10 + seed)
        table = mixer.with_gains(truth, mixer.field_gains(seed))
        estimates = mixer.model().estimate(table)
        errors.append(rmse(estimates, truth))
        errors_without.append(rmse(uncalibrated().estimate(table), truth))
        covered.append(np.abs(estimates[STATES] - truth[STATES]).to_numpy() < 1.96 * estimates[STD].to_numpy())
        flagged.append(estimates["status"] != "ok")
    assert np.mean(errors) < 0.75 * np.mean(errors_without)
    assert np.mean(covered) > 0.88
    assert np.mean(flagged) < 0.1


def test_the_list_has_each_error_within_its_interval_and_the_worst_first():
    gains = GAINS | {"p4": 0.12}
    listed = mixer.model().instrument_errors(mixer.with_gains(TODAY, gains)).set_index("name")
    probes = listed.loc[mixer.PROBES]
    assert (np.abs(probes["error"] - pd.Series(gains) * probes["level"]) < 3 * probes["std"]).all()
    assert (probes["std"] < 0.025 * probes["level"]).all()
    assert (listed.index[0], listed["status"].iloc[0]) == ("p4", "off")
    assert "pump" not in listed.index  # a switch


def test_the_error_of_a_signal_that_can_be_negative_is_an_offset():
    listed = mixer.model().instrument_errors(TODAY.assign(trim=TODAY["trim"] - 0.8)).set_index("name")
    assert listed.loc["trim", "error"] == pytest.approx(-0.8, abs=0.1)
    assert np.isnan(listed.loc["trim", "level"])


def test_an_instrument_that_nothing_checks_is_unknown_until_the_lab_does():
    def plant(rows, seed):
        table = mixer.record(rows, seed)
        return table.assign(probe=table["a"] + 0.02 * np.random.default_rng(seed).normal(size=rows))

    model = kmhe.fit(plant(3000, 0), inputs=["flow"], sensors=["probe"], states=["a"], method="linear", horizon=2)
    today = plant(200, 1)
    today["probe"] *= 1.04
    alone = model.instrument_errors(today).set_index("name").loc["probe"]
    with_labs = model.instrument_errors(today, labs=today[["time", "a"]][::24]).set_index("name").loc["probe"]
    assert alone["status"] == "unknown"
    assert with_labs["status"] == "off"
    assert with_labs["error"] / with_labs["level"] == pytest.approx(0.04, abs=0.01)


def test_lab_results_show_an_error_that_all_probes_share_and_mend_a_state_that_is_not_sampled():
    table = mixer.with_gains(FIELD, dict.fromkeys(mixer.PROBES, 0.03))
    labs = TODAY[["time", "a", "b"]][36::48]
    estimates = [mixer.model().estimate(table, labs=given) for given in (None, labs)]
    without, with_labs = (np.abs(each["c"] - TODAY["c"])[300:].mean() for each in estimates)
    assert with_labs < 0.7 * without
    probes = mixer.model().instrument_errors(table, labs=labs).set_index("name").loc[mixer.PROBES]
    assert (probes["error"] / probes["level"]).mean() == pytest.approx(0.03 + np.mean(list(GAINS.values())), abs=0.012)


def test_the_order_of_lab_results_and_a_corrected_one_do_not_matter():
    def listed(results):
        estimator = engine.Engine(parts_of(mixer.model()))
        estimator.run(*arrays(FIELD[:400]))
        for age, factor in results:
            estimator.add_lab({"a": factor * TODAY["a"][399 - age]}, age)
        return [each.error for each in sorted(estimator.instrument_errors())]

    in_order = listed([(200, 1), (100, 1), (0, 1)])
    assert listed([(0, 1), (200, 1.1), (100, 10), (100, 1), (200, 1)]) == pytest.approx(in_order, abs=1e-6)
    assert listed([]) != pytest.approx(in_order, abs=1e-3)


def test_a_recalibration_is_followed_and_raises_no_lasting_flag():
    table = FIELD.copy()
    table.loc[500:, "p2"] *= 1.06
    estimates = mixer.model().estimate(table)
    assert rmse(estimates, first=600) < 1.3 * rmse(mixer.model().estimate(FIELD), first=600)
    assert (estimates["status"][600:] == "ok").all()
    before, after = (mixer.model().instrument_errors(each).set_index("name").loc["p2"] for each in (FIELD, table))
    assert (after["error"] - before["error"]) / after["level"] == pytest.approx(0.06, abs=0.015)


@pytest.mark.parametrize("before", [TODAY, mixer.with_gains(TODAY, mixer.field_gains(3))], ids=["exact", "field"])
def test_all_probes_are_followed_when_they_are_cleaned_at_once(before):
    table = pd.concat([before[:500], FIELD[500:]])
    estimates = mixer.model().estimate(table)
    assert (np.abs(estimates[STATES] - TODAY[STATES]).to_numpy() < 1.96 * estimates[STD].to_numpy())[600:].mean() > 0.85
    assert (estimates["status"][600:] == "ok").all()
    probes = mixer.model().instrument_errors(table[:600]).set_index("name").loc[mixer.PROBES]
    assert (np.abs(probes["error"] - pd.Series(GAINS) * probes["level"]) < 3 * probes["std"]).all()


@pytest.mark.parametrize("has_parity", [True, False])
@pytest.mark.parametrize("table", [TODAY, FIELD], ids=["exact", "field"])
def test_one_large_fault_is_named_until_it_is_mended(table, has_parity):
    fitted = parts_of(mixer.model())
    parity = fitted.calibration.parity
    if not has_parity:  # so that the filter has to find it alone
        parity = parity._replace(alarm_threshold=np.full_like(parity.alarm_threshold, np.inf))
    model = Model(replace(fitted, calibration=fitted.calibration._replace(parity=parity)))
    faulty = table.copy()
    faulty.loc[300:700, "p6"] *= 1.4
    estimates = model.estimate(faulty)
    assert estimates["status"][380:700].str.contains("distrusted:p6").all()
    assert not estimates["status"][800:].str.contains("p6").any()
    assert rmse(estimates[:700], TODAY[:700], 400) < 1.5 * rmse(model.estimate(table)[:700], TODAY[:700], 400)
    worst = model.instrument_errors(faulty[:700]).iloc[0]
    assert (worst["name"], worst["status"]) == ("p6", "off")
    assert worst["error"] / worst["level"] == pytest.approx(0.4, abs=0.1)


def test_a_stuck_sensor_stays_stuck_while_its_correction_changes():
    table = FIELD.copy()
    table.loc[200:400, "p1"] = table.loc[200, "p1"]
    assert mixer.model().estimate(table)["status"][215:400].str.contains("stuck:p1").all()


def test_missing_and_absurd_readings_leave_the_calibration_sound():
    table = FIELD.copy()
    rng = np.random.default_rng(0)
    table[mixer.SENSORS] = table[mixer.SENSORS].mask(rng.random((ROWS, len(mixer.SENSORS))) < 0.1)
    table.loc[100:300, "p3"] = np.nan
    table.loc[400:450, [*mixer.SENSORS, "flow"]] = np.nan
    table.loc[[2, 500, 501], "p5"] = [1e30, -np.inf, 1e300]
    assert rmse(mixer.model().estimate(table), first=700) < 1.5 * rmse(mixer.model().estimate(FIELD), first=700)


def test_a_stretch_with_an_input_out_of_range_teaches_it_nothing():
    table = FIELD.copy()
    table.loc[300:400, "flow"] += 20
    before, after = (mixer.model().instrument_errors(table[:rows]) for rows in (301, 401))
    pd.testing.assert_frame_equal(before, after)


def test_a_wrong_correction_that_puts_an_input_out_of_range_does_not_stop_it_for_good():
    estimator = engine.Engine(parts_of(mixer.model()))
    snapshot = estimator.snapshot()
    snapshot["instrument_correction"][1, len(mixer.SENSORS)] = 20
    estimator.restore(snapshot)
    statuses = estimator.run(*arrays(TODAY)).status
    assert "outside:flow" in statuses[1]
    assert statuses[-1] == "ok"


def test_steps_and_a_pickle_within_a_block_give_what_one_run_gives():
    inputs, sensors = arrays(FIELD[:300])
    expected = mixer.model().estimate(FIELD[:300])
    estimator = mixer.model().estimator()
    for k in range(300):
        if k in (1, 7, 150):
            estimator = pickle.loads(pickle.dumps(estimator))
        result = estimator.step(sensors[k], inputs[k - 1] if k else None)
        np.testing.assert_allclose([*result.x, *result.std], expected.loc[k, STATES + STD].astype(float), rtol=1e-9)
    listed = mixer.model().instrument_errors(FIELD[:300])
    pd.testing.assert_frame_equal(pd.DataFrame(estimator.instrument_errors()), listed)


@pytest.mark.parametrize(("key", "value"), [("instrument_counts", 99), ("instrument_faults", 6)])
def test_a_state_with_an_index_out_of_range_is_refused(key, value):
    estimator = engine.Engine(parts_of(mixer.model()))
    snapshot = estimator.snapshot()
    snapshot[key][:] = value
    with pytest.raises(ValueError, match="instruments"):
        estimator.restore(snapshot)


def test_the_compiled_filter_equals_the_same_code_run_by_python(monkeypatch):
    """Python checks every index too."""
    table = FIELD[:200].copy()
    table.loc[70:, "p2"] *= 1.06
    table.loc[100:, "p6"] *= 1.4
    table.loc[165:] = TODAY[165:200]
    table.loc[40:60, "p3"] = np.nan

    def run():
        estimator = engine.Engine(parts_of(mixer.model()))
        estimator.run(*arrays(table[:50]))
        estimator.add_lab({"a": TODAY["a"][49]})
        return estimator.run(*arrays(table[50:]))

    compiled = run()
    monkeypatch.setattr(engine, "packed", lambda value: value)
    monkeypatch.setattr(kernel, "run", kernel.step_through)
    plain = run()
    np.testing.assert_allclose(compiled.x, plain.x, atol=1e-3)
    assert compiled.status == plain.status


@pytest.mark.parametrize("seed", range(5))
def test_blurring_by_the_prior_gives_the_gaussian_posterior(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(4 + seed, 6))  # At first there are fewer measurements than errors.
    information, score, prior = design.T @ design, design.T @ rng.normal(size=len(design)), rng.uniform(0.1, 3, 6)
    tableau = np.column_stack([information, score])
    for channel, variance in enumerate(prior):
        blur(tableau, channel, variance, np.zeros(7))
    covariance = np.linalg.inv(information + np.diag(1 / prior))
    np.testing.assert_allclose(prior * tableau[:, -1], covariance @ score, atol=1e-10)
    np.testing.assert_allclose(np.diag(prior) - np.outer(prior, prior) * tableau[:, :-1], covariance, atol=1e-10)


def test_the_relations_find_a_balance_and_their_jacobian_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    flow, concentration, other = 5 + rng.normal(size=(3, 1000)).repeat(8, axis=1)
    readings = np.column_stack([flow, other, concentration, flow * concentration + 0.1 * rng.normal(size=8000)])
    mean, std = readings.mean(axis=0), readings.std(axis=0)
    relations = learn_relations((readings - mean) / std)
    assert relations.pairs[0].tolist() == [0, 2]
    assert relations.has_redundancy.tolist() == [True, False, True, True]

    def features(gains):
        return relations.weights @ row_terms((readings * (1 + gains) - mean) / std, relations.pairs).mean(axis=0)

    differences = np.column_stack([(features(step) - features(-step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    found = jacobian(relations, (readings - mean) / std, mean / std, np.ones(4, bool))
    np.testing.assert_allclose(found, differences, atol=1e-3)


def test_a_stored_model_of_version_4_goes_on_from_its_stored_state(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "instruments_v4", tmp_path / "copy"))
    FIELD[:200].to_csv("today.csv", index=False)
    assert not main(["estimate", "mixer.kmhe", "today.csv", "--resume", "state", "--out", "new.csv"])
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("expected.csv"), rtol=1e-3)


def test_the_command_line_lists_the_errors_also_call_by_call_and_in_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixer.model().save("m.kmhe")
    for rows in (333, ROWS):
        FIELD[:rows].to_csv("today.csv", index=False)
        assert not main(
            [
                "estimate",
                "m.kmhe",
                "today.csv",
                "--resume",
                "state",
                "--out",
                "o.csv",
                "--instrument-errors",
                "errors.csv",
            ]
        )
    expected = mixer.model().instrument_errors(FIELD)
    pd.testing.assert_frame_equal(pd.read_csv("errors.csv"), expected, rtol=1e-4)

    assert not main(["evaluate", "m.kmhe", "today.csv", "--report", "report.html"])
    table = (tmp_path / "report.html").read_text().partition('id="instrument-errors"')[2].partition("</table>")[0]
    first_row = table.split("<tr>")[2]
    assert f">{expected['name'][0]}<" in first_row
    assert f"{100 * expected['error'][0] / expected['level'][0]:+.1f}" in first_row


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [("m", "o.csv", "two files"), ("m", "today.csv", "would overwrite"), ("short", "e.csv", "Fit it again")],
)
def test_a_list_that_cannot_be_written_stops_the_command_first(model, target, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mixer.model().save("m.kmhe")
    kmhe.fit(tank.record(150), **tank.ROLES, method="linear", horizon=2).save("short.kmhe")
    FIELD[:20].to_csv("today.csv", index=False)
    assert main(f"estimate {model}.kmhe today.csv --out o.csv --instrument-errors {target}".split())
    assert message in capsys.readouterr().err
    assert not (tmp_path / "o.csv").exists()
