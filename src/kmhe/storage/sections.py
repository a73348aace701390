"""The typed sections of a settings file, with errors that name the key."""

import reprlib
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from kmhe.errors import KmheError

Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


Root = TypeVar("Root", bound=Section)


def parse_sections(root: type[Root], version: int, values: dict[str, Any], path: str | Path) -> Root:
    """`values` are those of the file at `path`, which may have `version` or an earlier one."""
    if isinstance(values.get("version"), int) and values["version"] > version:
        raise KmheError(
            f"{path}: has version {values['version']}, newer than the {version} that this kmhe reads. Upgrade kmhe."
        )
    try:
        return root.model_validate(values)
    except ValidationError as error:
        raise KmheError("\n".join(f"{path}: {_explain(fault)}" for fault in error.errors())) from None


def _explain(fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"unknown key {key}. Correct its spelling or remove it."
    if fault["type"] in ("value_error", "missing"):
        problem = fault["msg"].removeprefix("Value error, ").rstrip(".")
        return f"{key}: {problem}." if key else f"{problem}."
    return f"{key} is {reprlib.repr(fault['input'])}. {fault['msg']}."
