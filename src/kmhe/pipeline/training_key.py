"""Remember what a folder's chosen model was made from, so that `retrain` can tell whether anything is new."""

import hashlib
from importlib.metadata import version
from pathlib import Path

from kmhe.files import write_text
from kmhe.fitting.provenance import rows_digest
from kmhe.pipeline.outputs import CHOSEN, Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_history
from kmhe.records.record import join_episodes


def training_key(params: Params, folders: Folders) -> str:
    """A hash of the rows that are learned from, the settings and kmhe's release."""
    history = read_history(folders)
    settings = (version("kmhe"), params.data.tables, params.train, params.build, history.columns)
    rows = rows_digest(join_episodes(history.episodes))
    return hashlib.sha256(f"{settings!r} {rows}".encode()).hexdigest()


def mark_trained_on(folders: Folders, key: str) -> None:
    write_text(_path(folders), _mark(folders, key))


def is_trained_on(folders: Folders, key: str) -> bool:
    try:
        return _path(folders).read_bytes() == _mark(folders, key).encode()
    except OSError:
        return False


def _mark(folders: Folders, key: str) -> str:
    """It names the model too, which DVC may have exchanged since."""
    return f"{key} {file_hash(folders.model(CHOSEN))}"


def _path(folders: Folders) -> Path:
    return folders.work / "trained_on"
