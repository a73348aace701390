import copy
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from systems import linear_run, table, unscaled_model

import kmhe
from kmhe.mhe.reference import ReferenceSolver
from kmhe.mhe.tuning import NoiseVariances
from kmhe.model import parts_of
from kmhe.online.engine import Engine
from kmhe.storage.model_file import fingerprint

STORED = Path(__file__).parent / "model_v1"


@pytest.fixture(scope="module", params=["koopman", "paper", "linear", "memory", "blend"])
def model(request):
    """Files of both format versions, with bounds that bind."""
    return kmhe.load(folder_of(request.param) / f"{request.param}.kmhe")


def folder_of(method):
    return STORED.with_name("model_v2") if method in ("memory", "blend") else STORED


@pytest.fixture
def online():
    episode = linear_run(60, 7, 0.05)[0]
    episode.sensors[[9, 10, 30], [0, 1, 0]] = np.nan
    return episode


def stepped(estimator, episode):
    previous = [None, *episode.inputs[:-1]]
    return [estimator.step(y, u) for y, u in zip(episode.sensors, previous, strict=True)]


def test_stored_files_still_give_their_estimates(model):
    stored = pd.read_csv(folder_of(parts_of(model).details.method) / "estimates.csv")
    estimates = model.estimate(stored[[*model.inputs, *model.sensors]])
    for name in (*model.states, *(f"{state}_std" for state in model.states)):
        np.testing.assert_allclose(estimates[name], stored[f"{parts_of(model).details.method} {name}"], atol=1e-6)


def test_steps_equal_the_table_and_the_reference(model, online):
    results = stepped(model.estimator(), online)
    estimates = model.estimate(table(online))
    x = np.array([result.x for result in results])
    np.testing.assert_array_equal(x, estimates[list(model.states)])
    assert [result.status for result in results] == list(estimates["status"])
    reference = stepped(Engine(parts_of(model)).use_solver(ReferenceSolver(parts_of(model).problem)), online.cut(0, 20))
    np.testing.assert_allclose([result.x for result in reference], x[:20], atol=1e-6, rtol=0)
    assert x[:, 0].min() >= -1 and np.isclose(x[:20, 0], -1).any()


@pytest.mark.parametrize("row", [0, 1, 2, 17, 58])
def test_a_later_row_never_changes_an_earlier_estimate(model, online, row):
    frame = table(online)
    changed = frame.copy()
    changed.loc[row + 1 :] *= -1.5
    changed.loc[row, list(model.inputs)] += 1  # It acts only after this row.
    changed[list(model.states)] = 0.0
    before = model.estimate(frame)
    after = model.estimate(changed)
    pd.testing.assert_frame_equal(before.loc[:row], after.loc[:row], check_exact=True)
    assert not np.allclose(before.loc[row + 1, "x3"], after.loc[row + 1, "x3"])


def test_values_by_name_and_in_any_array(model):
    def second(y, u):
        estimator = model.estimator({"x3": 1, "x2": 0, "x1": 0})
        estimator.step([0, 0])
        return estimator.step(y, u).x

    expected = second(np.array([0.5, 1.0]), np.array([1.0, 2.0]))
    frozen = np.array([0.5, 1.0])
    frozen.flags.writeable = False
    for y, u in [
        ({"y2": 1, "y1": 0.5, "other": "text"}, {"u2": 2, "u1": 1}),
        (pd.Series({"y2": 1, "y1": 0.5}), pd.Series([1, 2])),
        (np.array([0.5, 9, 1])[::2], np.array([1, 2], np.float32)),
        (frozen, (1, 2)),
    ]:
        np.testing.assert_array_equal(second(y, u), expected)


@pytest.mark.parametrize(
    ("y", "message"),
    [({"y1": 1}, "no value for y2"), ([1, 2, 3], "needs 2 values: y1, y2"), (["a", 1], "must hold numbers")],
)
def test_bad_values_are_named(model, y, message):
    with pytest.raises(kmhe.KmheError, match=message):
        model.estimator().step(y)


def test_masked_and_pandas_missing_values(model):
    expected = model.estimator().step([np.nan, 1.0])
    masked = np.ma.array([7.0, 1.0], mask=[True, False])
    for y in (masked, list(masked), [pd.NA, 1], {"y1": pd.NA, "y2": 1}, pd.Series([None, 1], dtype="Float64")):
        result = model.estimator().step(y)
        assert result.status == "missing:y1" and (result.x == expected.x).all()


@pytest.mark.parametrize("twin_of", [copy.copy, copy.deepcopy, lambda estimator: pickle.loads(pickle.dumps(estimator))])
def test_a_copy_goes_on_from_the_same_point_on_its_own(model, online, twin_of):
    estimator = model.estimator()
    stepped(estimator, online.cut(0, 30))
    estimator.add_lab({"x2": 0.3}, age=4)
    twin = twin_of(estimator)
    first, second = (stepped(each, online.cut(30)) for each in (estimator, twin))
    np.testing.assert_array_equal([result[:2] for result in first], [result[:2] for result in second])


def test_a_pickle_leaves_out_what_is_cached_for_compiled_code(model):
    assert b"kmhe.online.context" not in pickle.dumps(model.estimator())


def test_wild_values_never_give_a_wild_estimate(model):
    rng = np.random.default_rng(0)
    values = rng.choice([0.0, 1, -30, 50, 1e9, -1e300, np.inf, np.nan], (400, 4)) * rng.uniform(0.5, 1, (400, 4))
    batch = Engine(parts_of(model), [1e12, 0, -1e12]).run(values[:, :2], values[:, 2:])
    assert np.isfinite(batch.x).all() and np.isfinite(batch.std).all()
    assert batch.x[:, 0].min() >= -1 and np.abs(batch.x[5:]).max() < 1e4


def test_saving_changes_nothing(model, online, tmp_path):
    model.save(tmp_path / "copy.kmhe")
    loaded = kmhe.load(tmp_path / "copy.kmhe")
    assert fingerprint(parts_of(loaded)) == fingerprint(parts_of(model))
    assert parts_of(loaded).details == parts_of(model).details
    pd.testing.assert_frame_equal(loaded.estimate(table(online)), model.estimate(table(online)), check_exact=True)


def rewritten(path, name, change):
    with zipfile.ZipFile(STORED / "koopman.kmhe") as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, change(source) if member == name else source.read(member))


def test_bad_model_files_are_named(tmp_path):
    whole = (STORED / "koopman.kmhe").read_bytes()
    (tmp_path / "cut.kmhe").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "flipped.kmhe").write_bytes(whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:])
    rewritten(
        tmp_path / "new.kmhe", "header.json", lambda z: json.dumps(json.loads(z.read("header.json")) | {"version": 5})
    )
    rewritten(tmp_path / "misfit.kmhe", "scheduler_weights.npy", lambda z: z.read("lifter_weights.npy"))
    np.save(tmp_path / "object.npy", np.array([{}]))
    rewritten(tmp_path / "pickled.kmhe", "gram.npy", lambda _: (tmp_path / "object.npy").read_bytes())
    causes = {
        "cut": "truncated",
        "flipped": "damaged",
        "new": "Upgrade kmhe",
        "misfit": "damaged",
        "pickled": "damaged",
    }
    for name, cause in (causes | {"absent": "cannot be read"}).items():
        with pytest.raises(kmhe.KmheError, match=f"{name}.kmhe.*{cause}"):
            kmhe.load(tmp_path / f"{name}.kmhe")


def test_a_record_too_short_for_the_horizon():
    with pytest.raises(kmhe.KmheError, match="too short for a horizon of 9"):
        unscaled_model([linear_run(12, 0)[0]], NoiseVariances(9))


def test_estimating_imports_nothing_heavy():
    program = (
        f"import sys, kmhe, pandas; model = kmhe.load({str(STORED / 'koopman.kmhe')!r});"
        f"model.estimate(pandas.read_csv({str(STORED / 'estimates.csv')!r})); print(*sys.modules)"
    )
    imported = set(
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "numba" in imported and not imported & {"torch", "lightning", "mlflow", "prefect", "cvxpy", "dvc"}
