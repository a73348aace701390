"""`check` lets DVC see what a store lacks, wherever that store is."""

import shutil
from pathlib import Path

import tank

from kmhe.pipeline.check_stage import check
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.register_stage import register
from kmhe.tracking.store import connect


def test_a_receipt_lasts_only_while_the_store_holds_the_model(empty_store, monkeypatch):
    def survives():
        check(Params(), Folders())
        return Path("mlruns/receipts/register").exists()

    tank.model().save(Folders().model("koopman"))
    register(Folders(), "koopman")
    assert survives()
    with monkeypatch.context() as patch:
        new = shutil.copy(empty_store / "mlflow.db", Path.cwd() / "new.db")
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{new}")
        assert not survives()
    register(Folders(), "koopman")
    connect().delete_registered_model("kmhe")
    assert not survives()
