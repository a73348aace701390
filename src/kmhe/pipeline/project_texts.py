"""The two files of a new project that depend on its plant: params.yaml and README.md."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from string import Template

from kmhe.fitting.cleaning.bounds import Bounds
from kmhe.fitting.data import training_data
from kmhe.fitting.methods import get_method
from kmhe.records.record import Record

_TEMPLATES = Path(__file__).with_name("templates")
_MOST_NAMED_STATES = 8


def params_for_tables(name: str, record: Record, table_keys: Mapping[str, object], bounds: Bounds | None) -> str:
    # The simulated plant's network would overfit most records.
    network = asdict(get_method("koopman").training_settings(training_data(record, bounds), None))
    lines = {"tables": _indented(table_keys), "network": _indented(network)}
    return _fill("tables.yaml", name=_as_yaml(name), bounds=_as_yaml(bounds), **lines)


def params_for_simulator(name: str, own_params: str) -> str:
    """kmhe's own, for a project that cannot run `make paper`."""
    text = re.sub(r"^name: \w+", f"name: {_as_yaml(name)}", own_params, count=1, flags=re.MULTILINE)
    return re.sub(r"^  methods: .*", "  methods: [koopman, linear, wolff]", text, count=1, flags=re.MULTILINE)


def readme(name: str, record: Record | None) -> str:
    """`record` is None for the simulated plant."""
    if record is None:
        purpose = "It estimates the states of a simulated membrane bioreactor."
        return _fill("README.md", name=name, purpose=purpose, change="try settings", how_to_change="edit `params.yaml`")
    states = record.columns.states
    named = ", ".join(map(_as_code, states)) if len(states) <= _MOST_NAMED_STATES else f"{len(states)} states"
    purpose = f"It estimates {named}, and learns from the tables in `data/tables/`."
    how = "put the files into `data/tables/`"
    return _fill("README.md", name=name, purpose=purpose, change="learn from more records", how_to_change=how)


def _fill(template: str, **values: str) -> str:
    return Template((_TEMPLATES / template).read_text(encoding="utf-8")).substitute(values)


def _indented(values: Mapping[str, object]) -> str:
    return "\n".join(f"    {key}: {_as_yaml(value)}" for key, value in values.items())


def _as_yaml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)  # JSON is YAML too


def _as_code(text: str) -> str:
    """As Markdown that shows a column's name as it is."""
    return "`" + " ".join(text.replace("`", "'").split()) + "`"
