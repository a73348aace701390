"""Finished cells, kept on the flow's disk under their keys, so that no fault makes one run twice."""

from pathlib import Path

from kmhe.campaigns.cells import Cell
from kmhe.errors import KmheError
from kmhe.evaluation.trials import Scores
from kmhe.pipeline.outputs import Folders
from kmhe.storage.archive import read_archive, write_archive

FOLDER = Folders().work / "campaigns"
_KIND, _VERSION = "cell", 1


def _path(cell: Cell) -> Path:
    return FOLDER / f"{cell.key}.cell"


def keep(cell: Cell, scores: Scores) -> None:
    write_archive(_path(cell), _KIND, _VERSION, {"name": cell.name}, vars(scores))


def kept(cell: Cell) -> Scores | None:
    try:
        return Scores(**read_archive(_path(cell), _KIND, _VERSION)[1])
    except KmheError:  # absent or damaged: the cell runs again
        return None
