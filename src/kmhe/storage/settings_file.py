"""Read a settings file, such as params.yaml, as plain values. sections.py gives them their types."""

from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from kmhe.errors import KmheError

_MAX_BYTES = 2**20


def read_params_file(path: str | Path) -> dict[str, Any]:
    return read_settings_file(
        path,
        if_absent="Run from the project's top folder.",
        if_empty="must hold sections such as data and train. Start from the project's params.yaml.",
    )


def read_settings_file(path: str | Path, *, if_absent: str, if_empty: str) -> dict[str, Any]:
    """The last two arguments end the messages for those cases."""
    try:
        with Path(path).open("rb") as handle:
            content = handle.read(_MAX_BYTES + 1)
    except OSError as error:
        raise KmheError(f"{path}: cannot be read ({error.strerror}). {if_absent}") from None
    if len(content) > _MAX_BYTES:
        raise KmheError(f"{path}: is larger than the {_MAX_BYTES:,} bytes that a settings file may have.")
    try:
        values = YAML(typ="safe", pure=True).load(content)  # YAML 1.2, as DVC reads it: to PyYAML, 1e-3 is a string
    except (YAMLError, ValueError, TypeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "a character or a value cannot be read")
        problem = str(problem).partition(" with value")[0]  # the value may be a password
        raise KmheError(f"{path}{place}: not valid YAML ({problem}). Save it as UTF-8, indented with spaces.") from None
    if not isinstance(values, dict):
        raise KmheError(f"{path}: {if_empty}")
    return values
