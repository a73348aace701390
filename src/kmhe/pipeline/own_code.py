"""DVC tracks ./src/kmhe, but Python imports the installed kmhe, as in an experiment's copy of the checkout."""

import os
import sys
from pathlib import Path

from kmhe.sources import PACKAGE, package_digest


def switch_to_tracked_code() -> None:
    """Under DVC, start this stage again from ./src if that differs. Equal code stays, as it is already compiled."""
    tracked = Path("src/kmhe").resolve()
    if "DVC_STAGE" not in os.environ or not (tracked / "pipeline").is_dir() or tracked == PACKAGE.resolve():
        return
    if package_digest(tracked) != package_digest():
        path = os.pathsep.join(filter(None, [str(tracked.parent), os.environ.get("PYTHONPATH")]))
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONPATH": path})
