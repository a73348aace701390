"""DVC sees only files. A stage that writes to MLflow therefore leaves a receipt, and runs again when that is gone.

Receipts lie among the store's own files, so that they go when it goes. They hold nothing that would change dvc.lock.
"""

import json
from pathlib import Path

from kmhe.files import write_text
from kmhe.pipeline.outputs import Folders

_FOLDER = Path("mlruns/receipts")


def receipt(folders: Folders, stage: str) -> Path:
    return _FOLDER / (stage if folders.work == Folders().work else f"{folders.work.name}-{stage}")


def write_receipt(folders: Folders, stage: str, *, done: bool) -> None:
    write_text(receipt(folders, stage), "in MLflow\n" if done else "not in MLflow\n")


def evaluation_runs(folders: Folders) -> dict[str, str]:
    """The id of each model's run in the last evaluation; empty for one that MLflow did not take."""
    listing = folders.work / "evaluated.json"
    return json.loads(listing.read_text()) if listing.exists() else {}
