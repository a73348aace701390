"""How the files were understood, and which model it is, as rows for the page's tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kmhe.evaluation.schema_text import describe_schema
from kmhe.online.fitted import Fitted
from kmhe.records.periods import format_period
from kmhe.report.findings import Findings
from kmhe.report.time_axis import TimeAxis
from kmhe.storage.model_file import fingerprint


class ColumnFacts(NamedTuple):
    name: str
    role: str
    unit: str
    value_count: int
    lowest: float | None
    highest: float | None


def column_facts(findings: Findings) -> list[ColumnFacts]:
    columns = findings.model.columns
    names = (*findings.channels, *columns.states)
    roles = ["input"] * len(columns.inputs) + ["sensor"] * len(columns.sensors) + ["state"] * len(columns.states)
    facts = []
    for name, role, values in zip(names, roles, (*findings.readings.T, *findings.labs.T), strict=True):
        known = values[~np.isnan(values)]
        extremes = (float(known.min()), float(known.max())) if len(known) else (None, None)
        facts.append(ColumnFacts(name, role, findings.reading.units.get(name, ""), len(known), *extremes))
    return facts


def record_facts(findings: Findings, axis: TimeAxis) -> dict[str, str]:
    period = findings.model.period
    n_stretches = int(findings.starts.sum())
    facts = {"Rows": f"{len(findings.starts):,}", "The model's period": format_period(period) if period else "one row"}
    if n_stretches > 1:
        facts["Rows"] += f", in {n_stretches:,} stretches between gaps or batches"
    if not axis.counts_rows:
        facts[axis.label] = f"{axis.format(0)} to {axis.format(-1)}"
    reading = findings.reading
    options: dict[str, str | Sequence[str] | Mapping[str, object] | None] = {
        "Marks of a missing value": reading.missing,
        "Rows used": reading.where,
        "Column of batches": reading.batch,
        "Time zone": reading.zone,
        "Columns of tag and value": reading.long,
        "Lab's sampling time": reading.lab_time,
        "Between lab samples": reading.lab_values,
        "Composite samples": reading.composite,
        "Added to the lab's times": reading.lab_shift,
        "Read under another name": reading.rename,
    }
    if reading.schema is None:  # which would show these
        options |= {"Marks of good quality": reading.good, "Stored on change": reading.on_change}
    facts |= {label: _format_option(value) for label, value in options.items() if value}
    for subject, choice, option in describe_schema(reading):
        facts[subject[0].upper() + subject[1:]] = f"{choice} ({option})"
    return facts


def _format_option(value: str | Sequence[str] | Mapping[str, object]) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {item}" for name, item in value.items())
    return ", ".join(dict.fromkeys(value))


def model_facts(model: Fitted) -> dict[str, str]:
    provenance = model.details.provenance
    facts = {"Method": f"{model.details.method}, with a horizon of {model.problem.horizon} row(s)"}
    if provenance.rows:
        facts["Fitted on"] = f"{provenance.rows:,} rows"
    if provenance.kmhe:
        facts["Fitted with"] = f"kmhe {provenance.kmhe}"
    facts["Fingerprint"] = fingerprint(model)[:16]
    return facts
