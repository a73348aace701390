"""A stage runs again when any code that it uses changes."""

import re
from pathlib import Path

import grimp
import pytest
from ruamel.yaml import YAML

from kmhe.pipeline.check_stage import check
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def imports():
    return grimp.build_graph("kmhe", exclude_type_checking_imports=True, cache_dir=None)


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("code"))
        check(Params(), Folders())
    return {
        path.name: {f"kmhe/{line.split()[1]}" for line in path.read_text().splitlines()}
        for path in folder.glob("data/code/*")
    }


def test_each_stage_depends_on_all_that_it_imports(imports, listed):
    stages = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]
    first = stages.pop("check")
    assert first["deps"] == ["src/kmhe"]
    for stage in stages.values():
        (name,) = set(re.findall(r"kmhe\.pipeline (\w+)", str(stage["cmd"])))
        assert any(dependency.endswith(f"/code/{name}") for dependency in stage["deps"])
        module = f"kmhe.pipeline.{name}_stage"
        modules = {re.sub(r"(/__init__)?\.py$", "", file).replace("/", ".") for file in listed[name]}
        assert imports.find_upstream_modules(module) | {module, "kmhe.pipeline.__main__"} <= modules


def test_code_that_a_stage_does_not_use_is_left_out(listed):
    assert "kmhe/tracking/served.py" in listed["register"] - listed["train"]
    assert not any(file.startswith(("kmhe/cli/", "kmhe/flows/", "kmhe/campaigns/")) for file in listed["train"])
