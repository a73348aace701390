"""The lab's part of the schema: what `fit` has decided about the results of each state."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class LabSchema:
    kinds: Mapping[str, str] = field(default_factory=dict)  # by state: "real", "held" or "interpolated"
