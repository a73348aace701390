"""A model's details as JSON, and back. A field that a file lacks takes its default."""

from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from kmhe.mhe.tuning import TUNINGS, Tuning, tuning_fields
from kmhe.online.details import Details


def details_to_json(details: Details) -> dict[str, Any]:
    return asdict(details) | {"tuning": tuning_fields(details.tuning)}


def details_from_json(stored: Mapping[str, Any]) -> Details:
    """Version 1 kept the markers of missing values at the top, and each record's hash under a key of its own."""
    provenance = dict(stored.get("provenance", {}))
    hashes = {key[5:]: value for key, value in provenance.items() if key.startswith("data_") and key != "data_sha256"}
    earlier = {"reading": {"missing": stored.get("missing", ())}}
    return from_json(Details, {**earlier, **stored, "provenance": {"data_files": hashes} | provenance})


def from_json(kind: Any, value: Any) -> Any:
    """The value of the type `kind` that `dataclasses.asdict` and JSON turned into `value`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind == Tuning:
        return from_json(TUNINGS[value["form"]], value)
    if origin is UnionType:
        others = [option for option in arguments if option is not NoneType]
        return from_json(others[0], value) if value is not None and len(others) == 1 else value
    if origin is tuple:
        kinds = [arguments[0]] * len(value) if arguments[-1] is Ellipsis else arguments
        return tuple(from_json(*pair) for pair in zip(kinds, value, strict=True))
    if origin is Mapping:
        return {key: from_json(arguments[1], item) for key, item in value.items()}
    if isinstance(kind, type) and is_dataclass(kind):
        hints, names = get_type_hints(kind), [field.name for field in fields(kind)]
        return kind(**{name: from_json(hints[name], value[name]) for name in names if name in value})
    return value
