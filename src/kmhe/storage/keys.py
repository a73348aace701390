"""Dataclasses as JSON, under keys that tables state. Renaming a field in Python then changes no stored file."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

KeyTable = Mapping[str, str]  # stored key -> the field that it fills, in the stored order

_LARGEST_INTEGER = 2**64  # that of a digest
_PLAIN_TYPES: dict[type, tuple[tuple[type, ...], str]] = {
    str: ((str,), "text"),
    bool: ((bool,), "true or false"),
    int: ((int,), "a whole number"),
    float: ((float, int), "a number"),
}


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

    def decode(self, kind: Any, stored: Any, key: str = "header") -> Any:
        """The value of the type `kind`. A field whose key an older file lacks takes its default.

        Raises ValueError, which names the `key`, for a value of another type.
        """
        origin = get_origin(kind) or kind
        arguments = get_args(kind)
        if origin in (UnionType, Union):
            return self._decode_union(arguments, stored, key)
        if origin in (tuple, list, Sequence):
            _require(isinstance(stored, list | tuple), key, "a list")
            is_fixed = origin is tuple and arguments and arguments[-1] is not Ellipsis
            kinds = arguments if is_fixed else (arguments[:1] or (Any,)) * len(stored)
            _require(len(kinds) == len(stored), key, f"a list of {len(kinds)}")
            items = [self.decode(item_kind, item, key) for item_kind, item in zip(kinds, stored, strict=True)]
            return tuple(items) if origin is tuple else items
        if origin in (Mapping, dict):
            _require(isinstance(stored, Mapping), key, "a mapping")
            return {name: self.decode(arguments[1] if arguments else Any, item, key) for name, item in stored.items()}
        if kind in self._tables:
            _require(isinstance(stored, Mapping), key, "a mapping")
            hints = get_type_hints(kind)
            present = {inner: name for inner, name in self._tables[kind].items() if inner in stored}
            return kind(**{name: self.decode(hints[name], stored[inner], inner) for inner, name in present.items()})
        if origin is Literal:
            _require(stored in arguments, key, f"one of {arguments}")
        elif kind in _PLAIN_TYPES:
            types, description = _PLAIN_TYPES[kind]
            _require(type(stored) in types, key, description)
            _require(type(stored) is not int or abs(stored) < _LARGEST_INTEGER, key, "of a sensible size")
        return stored

    def _decode_union(self, options: tuple[Any, ...], stored: Any, key: str) -> Any:
        """As the first type that fits. Where several dataclasses might, the caller has to choose."""
        if stored is None and NoneType in options:
            return None
        *others, last = (option for option in options if option is not NoneType)
        if any(map(is_dataclass, others)):
            return stored
        for option in others:
            with suppress(ValueError):
                return self.decode(option, stored, key)
        return self.decode(last, stored, key)


def _require(holds: bool, key: str, description: str) -> None:
    if not holds:
        raise ValueError(f"its '{key}' is not {description}")
