import ast
import copy
import gc
import itertools
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import kmhe
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.jit.selection import TESTED_NUMBA, backend

TESTS = Path(__file__).parent
DOCUMENTED_MODULES = {"numba", "numba.types", "numba.carray", "numba.extending", "numba.core.event"}

DOUBLE = """
import gc
from kmhe.jit import compiled

@compiled
def double(x):
    return 2 * x

print(double(2), double(2.5), gc.isenabled())
"""

LIST_BACKENDS = """
import sys, numba
numba.__version__ = sys.argv[1]
import kmhe.jit
print(*(name for name in ("overrides", "fallback") if f"kmhe.jit.{name}" in sys.modules))
"""

ESTIMATE_ON_UNTESTED_NUMBA = """
import pickle, sys, numba
numba.__version__ = "0.999.0"
from kmhe.startup import collect_garbage_rarely
collect_garbage_rarely()
import test_jit
estimates = test_jit.estimates_of_stored_models()
test_jit.test_a_packed_tuple_reads_as_the_tuple_and_shares_its_arrays("F", True)
sys.stdout.buffer.write(pickle.dumps((estimates, list(sys.modules))))
"""


def run_python(*arguments, **variables):
    environment = os.environ | {"KMHE_NUMBA_OVERRIDES": ""} | {name: str(value) for name, value in variables.items()}
    finished = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()
    return finished


def test_compiling_is_announced_once_and_each_backend_has_its_own_cache(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(DOUBLE)
    for overrides in ("", "0") if backend.__name__.endswith("overrides") else ("0",):
        first = run_python(program, NUMBA_CACHE_DIR=tmp_path / "cache", KMHE_NUMBA_OVERRIDES=overrides)
        second = run_python(program, NUMBA_CACHE_DIR=tmp_path / "cache", KMHE_NUMBA_OVERRIDES=overrides)
        assert first.stdout == second.stdout == b"4 5.0 True\n"
        assert first.stderr.startswith(b"kmhe: compiling")
        assert first.stderr.count(b"\n") == 1
        assert second.stderr == b""


def test_a_damaged_cache_is_rebuilt(tmp_path):
    def zeros_in_the_middle(data):
        third = len(data) // 3
        return data[:third] + bytes(third) + data[2 * third :]

    program = tmp_path / "program.py"
    program.write_text(DOUBLE)
    cache = tmp_path / "cache"
    run_python(program, NUMBA_CACHE_DIR=cache)
    for pattern, damage in (("*.*", lambda _: b""), ("*.nbc", zeros_in_the_middle)):
        for path in cache.glob(f"*/{pattern}"):
            path.write_bytes(damage(path.read_bytes()))
        again = run_python(program, NUMBA_CACHE_DIR=cache)
        assert again.stdout == b"4 5.0 True\n" and again.stderr.startswith(b"kmhe: compiling")
    assert run_python(program, NUMBA_CACHE_DIR=cache).stderr == b""


def test_the_first_simulation_after_an_install_equals_later_ones_to_the_bit(tmp_path):
    script = "from kmhe.mbr.simulation import simulate; print(simulate(steps=50).truth.tobytes().hex())"
    first, second = (run_python("-c", script, NUMBA_CACHE_DIR=tmp_path) for _ in range(2))
    assert first.stderr and not second.stderr and first.stdout == second.stdout


@pytest.mark.parametrize(
    ("version", "overrides", "expected"),
    [
        (f"{TESTED_NUMBA[-1]}.9", "", b"overrides"),
        (f"{TESTED_NUMBA[-1]}.9", "0", b"fallback"),
        (f"{TESTED_NUMBA[-1]}.0dev0+1.g1234567", "", b"fallback"),
        ("0.999.0", "1", b"fallback"),
    ],
)
def test_the_overrides_need_a_tested_version_and_can_be_turned_off(version, overrides, expected):
    if expected == b"overrides" and backend.__name__.endswith("fallback"):
        pytest.skip("the overrides may not import with this numba")
    assert run_python("-c", LIST_BACKENDS, version, KMHE_NUMBA_OVERRIDES=overrides).stdout.split() == [expected]


def test_only_the_overrides_import_private_parts_of_numba():
    package = Path(kmhe.__file__).parent
    for path in set(package.rglob("*.py")) - set((package / "jit/overrides").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        if "numba" not in source:
            continue
        imported = set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module != "numba.extending":
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
        assert {name for name in imported if name.split(".")[0] == "numba"} <= DOCUMENTED_MODULES, path


def estimates_of_stored_models():
    """Of every kind of model, row by row and as a table, through missing values, a spike and a lab result."""
    estimates = []
    for path in sorted(TESTS.glob("online/**/*.kmhe")):
        model = kmhe.load(path)
        rng = np.random.default_rng(0)
        inputs = rng.normal(size=(60, len(model.inputs)))
        sensors = rng.normal(size=(60, len(model.sensors)))
        sensors[[9, 10, 30], [0, -1, 0]] = np.nan
        sensors[20, 0] = 1e6
        inputs[25, 0] = np.nan

        estimator = model.estimator()
        for k in range(60):
            result = estimator.step(sensors[k], inputs[k - 1])
            estimates.append((result.x, result.std, result.status))
            if k == 40:
                estimator.add_lab(result.x + 0.1, age=2)
        table = model.estimate(pd.DataFrame(np.hstack([inputs, sensors]), columns=[*model.inputs, *model.sensors]))
        estimates.append((table[list(model.states)].to_numpy(), 1.0, list(table["status"])))
    return estimates


def test_an_untested_numba_gives_the_same_estimates_without_the_overrides(tmp_path):
    paths = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    # NUMBA_OPT=0 saves the time that LLVM would take to optimise.
    finished = run_python("-c", ESTIMATE_ON_UNTESTED_NUMBA, PYTHONPATH=paths, NUMBA_CACHE_DIR=tmp_path, NUMBA_OPT=0)
    found, modules = pickle.loads(finished.stdout)
    assert "kmhe.jit.fallback" in modules
    assert not [name for name in modules if name.startswith("kmhe.jit.overrides")]

    assert found
    for (x, std, status), (usual_x, usual_std, usual_status) in zip(found, estimates_of_stored_models(), strict=True):
        np.testing.assert_allclose(x, usual_x, atol=1e-5)  # Some sums are in single precision.
        np.testing.assert_allclose(std, usual_std, rtol=1e-3)
        assert status == usual_status


class Inner(NamedTuple):
    table: np.ndarray
    factor: float


class Outer(NamedTuple):
    offset: int
    inner: Inner
    negate: bool
    out: np.ndarray


@compiled_in_place
def scaled(inner, i, j, k):
    return inner.factor * inner.table[i, j, k]


@compiled
def fill(outer):
    for k in range(len(outer.out)):
        outer.out[k] = (-1 if outer.negate else 1) * scaled(outer.inner, 1, -1, k) + outer.offset


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("negate", [False, True])
def test_a_packed_tuple_reads_as_the_tuple_and_shares_its_arrays(order, negate):
    table = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    out = np.zeros(4)
    argument = packed(Outer(-7, Inner(table.copy(order), -0.25), negate, out))
    gc.collect()
    fill(argument)
    np.testing.assert_array_equal(out, (0.25 if negate else -0.25) * table[1, -1] - 7)
    assert len(fill.signatures) == 1
    with pytest.raises(TypeError):
        copy.deepcopy(argument)


@compiled_in_place
def indexed(table, i, j, out):
    part = table[i:j]
    out[0] = len(part)
    out[1] = len(table[i:])
    out[2] = len(table[0][:j])
    if len(part):
        out[3] = part[0, 1]
        out[4] = part[-1][-2]
    if -len(table) <= i < len(table):
        out[5] = table[i, -1]
        table[i, -3] = j


@compiled
def indexed_when_compiled(table, i, j, out):
    indexed(table, i, j, out)


def test_a_helper_indexes_as_numpy_does():
    for i, j in itertools.product(range(-6, 7), repeat=2):
        tables = np.tile(np.arange(12, dtype=np.int16).reshape(4, 3), (2, 1, 1))
        outs = np.zeros((2, 6))
        indexed(tables[0], i, j, outs[0])
        indexed_when_compiled(tables[1], i, j, outs[1])
        np.testing.assert_array_equal(*outs)
        np.testing.assert_array_equal(*tables)


@compiled_in_place
def looped(i, j, step, out):
    for k in range(i):
        out[0] += k + 1
    for k in range(i, j):
        out[1] = 2 * out[1] + k
    for k in range(i, j, step):
        if k == 4:
            break
        for m in range(len(out) - 1, k, -1):
            out[2] = 3 * out[2] % 1009 + m


@compiled
def looped_when_compiled(i, j, step, out):
    looped(i, j, step, out)


def test_a_helper_loops_as_python_does():
    for i, j, step in itertools.product(range(-6, 7), range(-6, 7), (-3, -1, 1, 2)):
        outs = np.zeros((2, 3), np.int64)
        looped(i, j, step, outs[0])
        looped_when_compiled(i, j, step, outs[1])
        np.testing.assert_array_equal(*outs)
