"""Dataclasses as JSON, under keys that tables state. Renaming a field in Python then changes no stored file."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

KeyTable = Mapping[str, str]  # stored key -> the field that it fills, in the stored order


class JsonCodec:
    """Writes and reads the dataclasses that it has a table for, also where they are nested."""

    def __init__(self, tables: Mapping[type, KeyTable]) -> None:
        for kind, table in tables.items():
            if {field.name for field in fields(kind)} != set(table.values()):
                raise TypeError(f"The table of stored keys for {kind.__name__} must name each of its fields.")
        self._tables = tables

    def encode(self, value: Any) -> Any:
        if is_dataclass(value):
            table = self._tables[type(value)]
            return {key: self.encode(getattr(value, name)) for key, name in table.items()}
        if isinstance(value, Mapping):
            return {key: self.encode(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return tuple(map(self.encode, value))
        return value

    def decode(self, kind: Any, stored: Any) -> Any:
        """The value of the type `kind`. A field whose key an older file lacks takes its default."""
        origin = get_origin(kind)
        arguments = get_args(kind)
        if origin is UnionType:
            options = [option for option in arguments if option is not NoneType]
            is_decided = stored is not None and len(options) == 1
            return self.decode(options[0], stored) if is_decided else stored
        if origin is tuple:
            kinds = [arguments[0]] * len(stored) if arguments[-1] is Ellipsis else arguments
            return tuple(self.decode(*pair) for pair in zip(kinds, stored, strict=True))
        if origin is Mapping:
            return {key: self.decode(arguments[1], item) for key, item in stored.items()}
        if kind in self._tables:
            hints = get_type_hints(kind)
            present = {name: stored[key] for key, name in self._tables[kind].items() if key in stored}
            return kind(**{name: self.decode(hints[name], item) for name, item in present.items()})
        return stored
