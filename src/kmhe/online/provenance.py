"""Where a model came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class LabMarks:
    """Hashes of some of the lab rows that a model was fitted on, by which they can be found in another record."""

    stride: int  # every so many lab rows are marked, and the last
    hashes: str  # Base64


@dataclass(frozen=True)
class Provenance:
    kmhe: str | None = None
    rows: int | None = None
    episodes: int | None = None
    data_sha256: str | None = None
    data_files: Mapping[str, str] = field(default_factory=dict)  # the pipeline's records, by MD5 as in dvc.lock
    training: Mapping[str, object] = field(default_factory=dict)  # the lift's settings
    lift_sha256: str | None = None  # its training run in MLflow has this tag
    # These three differ between equal runs, so the pipeline leaves them to the registered copy.
    training_seconds: int | None = None
    mlflow_run: str | None = None
    git_commit: str | None = None
    lab_marks: LabMarks | None = field(default=None, repr=False)
    last_lab_time: float | None = None  # the date of the newest of those rows, in seconds since 1970
