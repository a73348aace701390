import shutil

import pytest

from kmhe.tracking.store import connect


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating MLflow's database takes seconds, and copying it does not."""
    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        connect()
    return folder


@pytest.fixture(autouse=True)
def folder(empty_store, tmp_path, monkeypatch):
    folder = shutil.copytree(empty_store, tmp_path / "my plant")
    monkeypatch.chdir(folder)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    return folder
