"""How the files were understood, and which model it is, as rows for the page's tables."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kmhe.online.fitted import Fitted
from kmhe.records.timeline import spoken
from kmhe.report.axis import Axis
from kmhe.report.findings import Findings
from kmhe.storage.model_file import fingerprint

_OPTIONS = {
    "missing": "Marks of a missing value",
    "where": "Rows used",
    "batch": "Column of batches",
    "zone": "Time zone",
    "long": "Columns of tag and value",
    "good": "Marks of good quality",
    "on_change": "Stored on change",
    "lab_time": "Lab's sampling time",
    "lab_values": "Between lab samples",
    "composite": "Composite samples",
}


class Column(NamedTuple):
    name: str
    role: str
    unit: str
    values: int
    lowest: float | None
    highest: float | None


def columns_of(findings: Findings) -> list[Column]:
    columns, found = findings.model.columns, []
    roles = ["input"] * len(columns.inputs) + ["sensor"] * len(columns.sensors) + ["state"] * len(columns.states)
    blocks = (*findings.readings.T, *findings.labs.T)
    for name, role, values in zip((*findings.channels, *columns.states), roles, blocks, strict=True):
        known = values[~np.isnan(values)]
        extremes = (float(known.min()), float(known.max())) if len(known) else (None, None)
        found.append(Column(name, role, findings.reading.units.get(name, ""), len(known), *extremes))
    return found


def record_facts(findings: Findings, axis: Axis) -> dict[str, str]:
    period, stretches = findings.model.period, int(findings.starts.sum())
    facts = {
        "Rows": f"{len(findings.starts):,}" + f", in {stretches:,} stretches between gaps or batches" * (stretches > 1),
        "The model's period": spoken(period) if period else "one row",
    }
    if not axis.counts_rows:
        facts[axis.label] = f"{axis.spoken(0)} to {axis.spoken(-1)}"
    for option, label in _OPTIONS.items():
        if value := getattr(findings.reading, option):
            items = [f"{name} = {item}" for name, item in value.items()] if isinstance(value, Mapping) else value
            facts[label] = value if isinstance(value, str) else ", ".join(dict.fromkeys(items))
    return facts


def model_facts(model: Fitted) -> dict[str, str]:
    provenance = model.details.provenance
    facts = {
        "Method": f"{model.details.method}, with a horizon of {model.problem.horizon} row(s)",
        "Fitted on": f"{provenance.rows:,} rows" if provenance.rows else "",
        "Fitted with": f"kmhe {provenance.kmhe}" if provenance.kmhe else "",
        "Fingerprint": fingerprint(model)[:16],
    }
    return {label: text for label, text in facts.items() if text}
