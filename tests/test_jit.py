import copy
import gc
import itertools
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from kmhe.jit import compiled, compiled_in_place, packed

PROGRAM = """
import gc
from kmhe.jit import compiled

@compiled
def double(x):
    return 2 * x

print(double(2), double(2.5), gc.isenabled())
"""


def test_compiling_is_announced_once_and_a_cached_start_is_silent(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run([sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.stdout == second.stdout == "4 5.0 True\n"
    assert first.stderr.startswith("kmhe: compiling") and first.stderr.count("\n") == 1
    assert second.stderr == ""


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
    table, out = np.arange(24, dtype=np.float32).reshape(2, 3, 4), np.zeros(4)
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
    out[0], out[1], out[2] = len(part), len(table[i:]), len(table[0][:j])
    if len(part):
        out[3], out[4] = part[0, 1], part[-1][-2]
    if -len(table) <= i < len(table):
        out[5] = table[i, -1]
        table[i, -3] = j


@compiled
def indexed_when_compiled(table, i, j, out):
    indexed(table, i, j, out)


def test_a_helper_indexes_as_numpy_does():
    for i, j in itertools.product(range(-6, 7), repeat=2):
        tables, outs = np.tile(np.arange(12, dtype=np.int16).reshape(4, 3), (2, 1, 1)), np.zeros((2, 6))
        indexed(tables[0], i, j, outs[0])
        indexed_when_compiled(tables[1], i, j, outs[1])
        np.testing.assert_array_equal(*outs)
        np.testing.assert_array_equal(*tables)
