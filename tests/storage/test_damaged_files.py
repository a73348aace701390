"""A model or state file with one part damaged either works or gives KmheError.

`KMHE_DAMAGE_SEEDS=2000 pytest tests/storage` tries many more damages.
"""

import io
import json
import os
import random
import shutil
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.errors import KmheError
from kmhe.evaluation.inspection import describe
from kmhe.live.files import estimate_file
from kmhe.live.labs.source import Labs
from kmhe.live.watch import open_alarm
from kmhe.storage.model_file import read_model

TESTS = Path(__file__).parents[1]
TANK = TESTS / "live/state_v1/tank.kmhe"
MODELS = [Path("new.kmhe"), TESTS / "online/model_v2/blend.kmhe", TESTS / "online/parity_v2.kmhe"]
SEEDS = range(int(os.environ.get("KMHE_DAMAGE_SEEDS", "20")))
ODD_VALUES = [None, True, "x", "", -1, 0, 0.5, 199, 10**9, 10**18, 10**400, 1e300, 1e-300, np.nan, np.inf]
ODD_VALUES += [[], [[]], ["x"], [None], [1, 2, 3], {}, {"x": None}, {"x": "x"}]

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # absurd numbers overflow


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_members(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def as_bytes(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def only_header(shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def places(node):
    """Each container in a header with each of its keys. Of a long list, only the start."""
    for key in node if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def damage_array(array, rng):
    number = rng.choice([0, -1, 10**6, 2**62, -(2**62), 1e-300, 1e300, np.nan, np.inf])
    one_changed = array.astype(np.result_type(array, np.array(number)))
    if array.size:
        one_changed.flat[rng.randrange(array.size)] = number
    rows = np.atleast_1d(array)
    shapes = [rows[1:], rows[..., 1:], rows[:0], np.concatenate([rows, rows]), array[None], array.T, np.array(1)]
    types = [array.astype(rng.choice([str, bool, complex, np.int8, np.uint64, np.float16, ">f8"]))]
    arrays = [one_changed, np.full(array.shape, number), rng.choice(shapes), rng.choice(shapes), *types]
    return rng.choice([*map(as_bytes, arrays), only_header(rng.choice([(10**11,), (0, 10**11), (-1,)]))])


def damage(path, seed):
    """Returns what it did."""
    rng = random.Random(seed)
    kind = rng.choice(["header"] * 4 + ["array"] * 4 + ["bytes"])
    members = members_of(path)
    if kind == "bytes":
        content = bytearray(Path(path).read_bytes())
        place = rng.randrange(len(content))
        content[place] ^= 1 << rng.randrange(8)
        Path(path).write_bytes(rng.choice([content, content[:place]]))
        return f"byte {place}"
    if kind == "header" or len(members) == 1:
        header = json.loads(members["header.json"])
        node, key = rng.choice(list(places(header)))
        node[key] = value = rng.choice(ODD_VALUES)
        if rng.random() < 0.15:
            del node[key]
            value = "absent"
        members["header.json"] = json.dumps(header)
    else:
        key = rng.choice([name for name in members if name.endswith(".npy")])
        members[key] = value = damage_array(np.load(io.BytesIO(members[key])), rng)
        if rng.random() < 0.1:
            del members[key]
            value = "absent"
    write_members(path, members)
    return f"{key}: {value!r:.160}"


def survives(path, seed, use):
    """True if the damaged file works, and False if it is refused."""
    print(f"seed {seed}, {damage(path, seed)}")
    with suppress(KmheError):
        use()
        return True
    return False


@pytest.mark.parametrize("sample", MODELS, ids=lambda path: path.stem)
def test_a_damaged_model(sample):
    if not sample.is_absolute():
        tank.model().save(sample)
    columns = read_model(sample).columns
    names = [*columns.measured, *columns.states]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, len(names))), columns=names)
    table.insert(0, "time", pd.date_range("2024-05-14", periods=12, freq="15min"))
    table.drop(columns=list(columns.states)).to_csv("in.csv", index=False)
    table[["time", *columns.states]][::4].to_csv("lab.csv", index=False)

    def use():
        model = read_model("m.kmhe")
        describe(model)
        Path("state").unlink(missing_ok=True)
        estimate_file(model, "in.csv", "out.csv", resume="state", labs=Labs("lab.csv"))

    shutil.copy(sample, "m.kmhe")
    use()
    outcomes = set()
    for seed in SEEDS:
        shutil.copy(sample, "m.kmhe")
        outcomes.add(survives("m.kmhe", f"{sample.stem} {seed}", use))
    assert outcomes == {True, False}


@pytest.mark.parametrize(("file", "is_new"), [("state", False), ("state", True), ("state.watch", False)])
def test_a_damaged_state(file, is_new):
    """A new state has a digest, so it either is refused or gives the right estimates."""
    model = read_model(TANK)
    shutil.copytree(TESTS / "live/state_v2", "whole")
    if is_new:
        Path("whole/state").unlink()
        pd.read_csv("whole/in.csv")[:30].to_csv("whole/start.csv", index=False)
        estimate_file(model, "whole/start.csv", "whole/out.csv", resume="whole/state", labs=Labs("whole/lab.csv"))

    def use():
        with open_alarm(model, Path("used/state")) as alarm:
            if alarm:
                alarm.new_metrics()
        if file == "state":
            estimate_file(model, "used/in.csv", "used/out.csv", resume="used/state", labs=Labs("used/lab.csv"))

    shutil.copytree("whole", "used")
    use()
    expected = Path("used/out.csv").read_text()
    refused_count = 0
    for seed in SEEDS:
        shutil.copytree("whole", "used", dirs_exist_ok=True)
        if not survives(f"used/{file}", seed, use):
            refused_count += 1
        elif is_new:
            assert Path("used/out.csv").read_text() == expected
    assert refused_count > len(SEEDS) / 4


@pytest.mark.parametrize(
    "change",
    [
        {"gram.npy": only_header((10**8,))},
        {"lifter_layers.npy": only_header((0, 10**9))},
        {"padding.npy": bytes(2**25)},
        {"horizon": 200},
        {"horizon": "3"},
        {"period": {"length": 0, "in_seconds": True}},
        {"columns": {"inputs": "a", "sensors": "bc", "states": "de"}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_absurd_model_is_refused_before_anything_is_allocated(change):
    members = members_of(TANK)
    if next(iter(change)).endswith(".npy"):
        members |= change
    else:
        members["header.json"] = json.dumps(json.loads(members["header.json"]) | change)
    write_members("m.kmhe", members)
    tracemalloc.start()
    try:
        with pytest.raises(KmheError, match="m.kmhe: truncated, damaged"):
            kmhe.load("m.kmhe")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**23


def test_the_alarm_names_a_state_that_lacks_its_lab_arrays():
    shutil.copytree(TESTS / "live/state_v2", "used")
    members = members_of("used/state")
    write_members("used/state", {name: content for name, content in members.items() if name != "desk.shown.npy"})
    with pytest.raises(KmheError, match="state: truncated, damaged"), open_alarm(read_model(TANK), Path("used/state")):
        pass
