"""Where the stages leave their files."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

FIELD_SUFFIX = "-field"  # in the name of trials whose instruments have the errors of the field
CHOSEN = "chosen"  # stands for a method: the model that the stage `choose` made


@dataclass(frozen=True)
class Folders:
    work: Path = Path("data")
    models: Path = Path("data/models")
    reports: Path = Path("reports")

    def record(self, name: str) -> Path:
        return self.work / "records" / f"{name}.parquet"

    @property
    def trials(self) -> Path:
        return self.work / "records" / "evaluation"

    @property
    def pages(self) -> Path:
        return self.work / "reports"

    def lift(self, method: str) -> Path:
        return self.work / "lifts" / f"{method}.lift"

    def model(self, method: str) -> Path:
        return self.models / f"{method}.kmhe"

    def candidate(self, source: str) -> str:
        """The method of the model that the pipeline puts forward, for that `data.source`."""
        return CHOSEN if source == "tables" and self.model(CHOSEN).exists() else "koopman"


def file_hash(path: Path) -> str:
    """MD5, as in dvc.lock."""
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "md5").hexdigest()
