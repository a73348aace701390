"""The scores of finished cells, stored on the flow's disk under the cells' keys, so that no cell has to run twice."""

from pathlib import Path

from kmhe.campaigns.cells import Cell
from kmhe.errors import KmheError
from kmhe.evaluation.trials import Scores
from kmhe.pipeline.outputs import Folders
from kmhe.storage.archive import read_archive, write_archive

FOLDER = Folders().work / "campaigns"
_KIND = "cell"
_VERSION = 1
_ARRAYS = {  # stored key -> field of `Scores`
    "armse": "armse",
    "state_rmse": "state_rmse",
    "step_seconds": "step_seconds",
    "first_estimates": "first_estimates",
    "row_errors": "row_errors",
}


def save_scores(cell: Cell, scores: Scores) -> None:
    arrays = {key: getattr(scores, field) for key, field in _ARRAYS.items()}
    write_archive(_path(cell), _KIND, _VERSION, {"name": cell.name}, arrays)


def load_scores(cell: Cell) -> Scores | None:
    """None if the file is absent or damaged, so that the cell runs again."""
    try:
        _, arrays = read_archive(_path(cell), _KIND, _VERSION)
    except KmheError:
        return None
    return Scores(**{field: arrays[key] for key, field in _ARRAYS.items()})


def _path(cell: Cell) -> Path:
    return FOLDER / f"{cell.key}.cell"
