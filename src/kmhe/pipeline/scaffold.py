"""`kmhe init`: a project of the user's own, from the files of kmhe's own project."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from kmhe.errors import KmheError, install_command
from kmhe.files import atomic_path, write_text
from kmhe.records.assembly import make_record
from kmhe.sources import PACKAGE
from kmhe.tables.options import ReadingOptions
from kmhe.training.settings import KoopmanSettings

# pyproject.toml puts these into the wheel.
FILES = (
    ".dvc/.gitignore",
    ".dvc/config",
    ".dvc/plots/errors.json",
    ".dvc/plots/trajectories.json",
    ".dvcignore",
    ".gitignore",
    "dvc.yaml",
    "flows/__init__.py",
    "flows/__main__.py",
    "params.yaml",
)
_TABLES = Path("data/tables")
_TROUBLE = ("cold_starts", "wrong_starts", "wrong_inputs", "extrapolations")
_AFTER_OPTIONS = "\n    validation_share:"
_SOURCE_IN_PROJECT = "    deps: [src/kmhe]\n"
_SOURCE_INSTALLED = "    always_changed: true  # DVC cannot see an upgrade of kmhe, or another MLflow store\n"


def init_project(
    folder: Path,
    tables: Sequence[Path] = (),
    *,
    inputs: Sequence[str] = (),
    sensors: Sequence[str] = (),
    states: Sequence[str] = (),
    time: str | None = None,
    period: str | None = None,
    exclude: Sequence[str] = (),
    options: ReadingOptions | None = None,
) -> str:
    """Write the project, and return what to do next. With no `tables`, it is for the simulated plant."""
    template = next(path for path in (PACKAGE / "template", PACKAGE.parents[1]) if (path / "dvc.yaml").exists())
    texts = {name: (template / name).read_text(encoding="utf-8") for name in FILES}
    texts["dvc.yaml"] = texts["dvc.yaml"].replace(_SOURCE_IN_PROJECT, _SOURCE_INSTALLED)
    texts["params.yaml"] = _with_values(texts["params.yaml"], {"methods": ["koopman", "linear"]})
    entries = (entry for path in tables for entry in (path.glob("[!.~]*") if path.is_dir() else [path]))
    files = [entry for entry in entries if not entry.is_dir()]
    copies = {folder / _TABLES / file.name: file for file in files}
    if tables or inputs or sensors or states:
        if not (files and states and (sensors or inputs)):
            raise KmheError("For your own plant, give its tables and name their columns with --sensors and --states.")
        if len(copies) < len(files):
            raise KmheError(f"Two of the tables have one name, and both would go into {_TABLES}. Rename one.")
        roles: dict[str, Any] = {"inputs": inputs, "sensors": sensors, "states": states, "time": time}
        columns = make_record(list(tables), **roles, period=period, exclude=exclude, options=options).columns
        values: dict[str, object] = {role: getattr(columns, role) for role in roles if roles[role] is not None}
        given = {"source": "tables", "period": period, "exclude": exclude, **vars(options or ReadingOptions())}
        values |= {key: value for key, value in given.items() if value}
        values |= {share: getattr(KoopmanSettings, share) for share in _TROUBLE}  # Real inputs are not exact.
        texts["params.yaml"] = _with_values(texts["params.yaml"], values)

    copies = {target: file for target, file in copies.items() if target.resolve() != file.resolve()}
    if (ignored := folder / ".gitignore").is_file():  # as in a repository that was just made
        texts[".gitignore"] = f"{ignored.read_text(encoding='utf-8').rstrip()}\n{texts['.gitignore']}"
    targets = [*(folder / name for name in texts if name != ".gitignore"), *copies]
    if taken := next((path for path in targets if path.exists()), folder if folder.is_file() else None):
        raise KmheError(f"{taken}: is there already, and nothing was changed. Choose a new or empty folder.")
    for name, text in (texts | {f"{_TABLES}/.gitkeep": "", "mlruns/.gitkeep": ""}).items():
        write_text(folder / name, text)
    for target, file in copies.items():
        with atomic_path(target) as scratch:
            shutil.copyfile(file, scratch)
    if not (has_git := _put_under_git(folder)):
        write_text(folder / ".dvc/config.local", "[core]\n    no_scm = true\n")
    return _next_steps(folder, has_git)


def _with_values(text: str, values: Mapping[str, object]) -> str:
    """Set the first key of each name, or else add it to data.tables. Other lines stay as they are. JSON is YAML too."""
    for key, value in values.items():
        written = json.dumps(value, ensure_ascii=False)
        if line := re.search(rf"^ +{key}: (.*)$", text, re.MULTILINE):
            text = f"{text[: line.start(1)]}{written}{text[line.end() :]}"
        else:
            text = text.replace(_AFTER_OPTIONS, f"\n    {key}: {written}{_AFTER_OPTIONS}", 1)
    return text


def _put_under_git(folder: Path) -> bool:
    """A folder inside a repository stays part of it, unless that ignores it."""

    def git(*words: str) -> bool:
        return subprocess.run(["git", *words], cwd=folder, capture_output=True).returncode == 0

    if not shutil.which("git"):
        return False
    return (git("rev-parse", "--git-dir") and not git("check-ignore", "dvc.yaml")) or git("init")


def _next_steps(folder: Path, has_git: bool) -> str:
    tools, python = Path(sys.executable).parent, shutil.which("python")
    steps = [f"cd {shlex.quote(str(folder))}"]
    if not all(map(find_spec, ("dvc", "lightning", "mlflow", "prefect"))):
        steps.append(install_command("pipeline"))
    if not python or Path(python).parent != tools:
        steps.append(f'export PATH={shlex.quote(str(tools))}{os.pathsep}"$PATH"   # DVC runs the python on PATH')
    steps.append("dvc repro                  # make the records, train, evaluate and register")
    if has_git:
        steps.append("git add . && git commit    # `dvc exp run` starts from a commit")
    steps.append("python -m flows --help     # campaigns, retraining, live estimates and schedules")
    return "\n  ".join([f"Wrote a project in {folder}. Its settings are in params.yaml. Next:", *steps])
