"""The lab's part of the schema: what `fit` has decided about the results of each state."""

from collections.abc import Mapping
from dataclasses import dataclass, field

Labels = Mapping[str, tuple[str, ...]]  # column -> some of its labels


@dataclass(frozen=True)
class LabSchema:
    """Every mapping is by state. A state that `kinds` lacks has real values."""

    counts: Mapping[str, int] = field(default_factory=dict)  # of the results that found a row
    kinds: Mapping[str, str] = field(default_factory=dict)  # "real", "held" or "interpolated"
    beside_readings: tuple[str, ...] = ()  # the states whose values stood in the readings' own table
    fill_distance: Mapping[str, float] = field(default_factory=dict)  # periods; values further apart are not filled in
    longest_repeat: Mapping[str, int] = field(default_factory=dict)  # the most equal results in a row, that close
    # The limit of ND, or None if it is no result. A state is absent if its record had no value below a limit.
    not_detected: Mapping[str, float | None] = field(default_factory=dict)
    lowest: Mapping[str, float] = field(default_factory=dict)  # measured value, which BDL then lies below
    highest: Mapping[str, float] = field(default_factory=dict)  # measured value, which TNTC lies above
    replicate_range: Mapping[str, float] = field(default_factory=dict)  # the most by which one sample's values differ
    required_labels: Mapping[str, Labels] = field(default_factory=dict)  # a row with another is of another kind
    usual_labels: Mapping[str, Labels] = field(default_factory=dict)  # of the other columns that never changed


_KINDS = {
    "real": "each value is a result",
    "held": "held between samples, so only a change is a result",
    "interpolated": "interpolated between samples, so only a corner is a result",
}


def describe_labs(schema: LabSchema) -> list[tuple[str, str, str]]:
    """For each decision its subject, its outcome in plain words, and the option that overrides it."""
    lines = []
    for state, kind in schema.kinds.items():
        lines.append((f"values of '{state}'", _KINDS.get(kind, kind), "--lab-values"))
        lines.append((f"ND in '{state}'", _describe_nd(schema, state), "--not-detected"))
        for column, labels in schema.required_labels.get(state, {}).items():
            choices = " or ".join(repr(label) if label else "nothing" for label in labels)
            lines.append((f"rows of '{state}'", f"those with {choices} in column '{column}'", "--where"))
    return lines


def _describe_nd(schema: LabSchema, state: str) -> str:
    if state not in schema.not_detected:
        return "left out, since the record had none"
    limit = schema.not_detected[state]
    return "not determined, and left out" if limit is None else f"below {limit:g}"
