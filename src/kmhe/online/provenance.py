"""Where a model came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Provenance:
    kmhe: str | None = None
    rows: int | None = None
    episodes: int | None = None
    data_sha256: str | None = None
    data_files: Mapping[str, str] = field(default_factory=dict)  # the pipeline's records, by MD5 as in dvc.lock
    training: Mapping[str, object] = field(default_factory=dict)  # the lift's settings
    training_seconds: int | None = None
    mlflow_run: str | None = None
    git_commit: str | None = None
