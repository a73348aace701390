"""Run the manual's worked example as it is written, for its test and for its picture."""

import re
import shlex
from pathlib import Path
from typing import Any

from kmhe.cli import main

_PAGE = Path(__file__).parents[1] / "docs/own-data.md"


def run_worked_example() -> dict[str, Any]:
    """In the current folder. Returns the names that its Python leaves behind."""
    section = _PAGE.read_text(encoding="utf-8").partition("\n## A worked example\n")[2].partition("\n## ")[0]
    names: dict[str, Any] = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", section, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if main(shlex.split(line, comments=True)[1:]):
                raise SystemExit(f"Failed: {line}")
    return names
