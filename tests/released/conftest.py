"""What programs written for a release rely on. A later release may add to it, but must pass these tests unchanged."""

import os

import pytest
from released.program import ROLES, record

import kmhe


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("PREFECT_", "MLFLOW_TRACKING_", "MLFLOW_REGISTRY_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")


@pytest.fixture(scope="session")
def model():
    return kmhe.fit(record(600, 0), **ROLES, method="linear", horizon=3)


@pytest.fixture
def today():
    return record(80, 1, "2024-07-01")
