"""What a project's own copy of the flows relies on. Users keep such copies, so these tables may only grow."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import project_flows
import pytest

# Each function with its number of arguments, and each class with None.
SHARED = {"KmheError": None, "Params": None, "fail_without_traceback": 1, "load_params": 1, "track_liveness": 1}
STEPS = {
    "kmhe.flows.campaign_steps": {
        **SHARED,
        "Campaign": None,
        "Cell": None,
        "campaign_lock": 1,
        "cells_at_once": 1,
        "estimation_campaign": 1,
        "log_campaign": 4,
        "pending_cells": 1,
        "run_cell": 1,
        "sensitivity_campaign": 1,
        "store_result": 2,
        "task_runner": 2,
        "write_campaign_report": 2,
    },
    "kmhe.flows.operation_steps": {
        **SHARED,
        "Champion": None,
        "estimate_new_rows": 2,
        "load_champion": 1,
        "log_retraining_reports": 2,
        "promote_model": 1,
        "promote_retrained": 1,
        "retraining_lock": 0,
        "train_candidate": 1,
        "watch_error": 2,
    },
}
ATTRIBUTES = {
    "kmhe.flows.campaign_steps.Campaign": {"name", "cells", "notes"},
    "kmhe.flows.campaign_steps.Cell": {"name"},
    "kmhe.campaigns.report.Report": {"markdown", "paths"},
    "kmhe.flows.operation_steps.Alarm": {"warnings", "wants_retraining", "key", "mark_retrained"},
    "kmhe.flows.operation_steps.Champion": {"is_from_registry"},
    "kmhe.flows.operation_steps.Decision": {"version", "text"},
}


@pytest.fixture
def own_flows(empty_project, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(empty_project.folder / "home"))
    shutil.copytree(project_flows.SHIPPED, "flows")


def python(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "DO_NOT_TRACK"}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("module_name", STEPS)
def test_the_steps_stay_and_are_documented(own_flows, module_name):
    module = import_module(module_name)
    page = (project_flows.SHIPPED.parent / "docs/how-to/edit-the-flows.md").read_text()
    assert set(module.__all__) == set(STEPS[module_name])
    for name, argument_count in STEPS[module_name].items():
        assert re.search(rf"`{name}[`(]", page), name
        step = getattr(module, name)
        if argument_count is not None:
            inspect.signature(step).bind(*range(argument_count))


@pytest.mark.parametrize("path", ATTRIBUTES)
def test_what_the_steps_return_keeps_its_attributes(own_flows, path):
    module_name, _, name = path.rpartition(".")
    result_type = getattr(import_module(module_name), name)
    assert ATTRIBUTES[path] <= {*dir(result_type), *result_type.__annotations__}


@pytest.mark.parametrize("file", ["campaigns.py", "operations.py"])
def test_the_flows_import_only_the_steps(file):
    for node in ast.walk(ast.parse((project_flows.SHIPPED / file).read_text())):
        assert not isinstance(node, ast.Import)
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("prefect"):
            assert {alias.name for alias in node.names} <= set(STEPS[node.module])


def test_the_package_turns_telemetry_off_before_prefect_is_imported(own_flows):
    done = python("-c", "import flows, os, sys; print(os.environ['DO_NOT_TRACK'], 'prefect' in sys.modules)")
    assert done.stdout == "true False\n"


def test_help_imports_nothing_slow(own_flows):
    done = python("-X", "importtime", "-m", "flows", "--help")
    assert "rollback" in done.stdout and not re.search(r"\b(prefect|mlflow|numpy|pydantic)\b", done.stderr)


@pytest.mark.parametrize(
    ("text", "message"),
    [("live = None", "has no flow named live"), ("import absent_package", "needs the package 'absent_package'")],
)
def test_a_broken_file_is_named_and_not_replaced_by_the_shipped_one(own_flows, text, message):
    Path("flows/operations.py").write_text(text)
    done = python("-c", "from kmhe.flows.loading import load_flow; load_flow('live')")
    assert f"{Path('flows/operations.py').resolve()}: {message}" in done.stderr
