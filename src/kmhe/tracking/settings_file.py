"""Read a project's params.yaml as plain values. `kmhe.pipeline.params` gives them their types."""

from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from kmhe.errors import KmheError


def read_settings_file(path: str | Path) -> dict[str, Any]:
    try:
        # YAML 1.2, as DVC reads it: to PyYAML, 1e-3 is a string.
        values = YAML(typ="safe", pure=True).load(Path(path).read_bytes())
    except OSError as error:
        raise KmheError(f"{path}: cannot be read ({error.strerror}). Run from the project's top folder.") from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "a byte is not UTF-8")
        raise KmheError(f"{path}{place}: not valid YAML ({problem}). Save it as UTF-8, indented with spaces.") from None
    if not isinstance(values, dict):
        raise KmheError(f"{path}: must hold sections such as data and train. Start from the project's params.yaml.")
    return values
