"""The folder `flows/` of a user's project."""

import shutil
from pathlib import Path

from kmhe.files import write_text

SHIPPED = Path(__file__).parents[1] / "flows"
EDIT_RAN = Path("edit-ran")
_MAIN_OF_0_2_0 = """import sys

from kmhe.flows.command import main

if __name__ == "__main__":
    sys.exit(main())
"""
_EDIT = f"""

def added_step():
    open("{EDIT_RAN}", "w").close()
"""


def write_as_of_0_2_0(project=Path()):
    """Only the entry, with no flows."""
    shutil.rmtree(project / "flows", ignore_errors=True)
    write_text(project / "flows/__init__.py", "")
    write_text(project / "flows/__main__.py", _MAIN_OF_0_2_0)


def write_edited(name, after):
    """Copy a shipped file, with a step added after that line of a flow. The step creates `EDIT_RAN`."""
    text = (SHIPPED / name).read_text()
    assert text.count(after) == 1
    write_text(Path("flows", name), text.replace(after, f"{after}\n    added_step()") + _EDIT)
