"""`kmhe init`: a project of the user's own, from the files of kmhe's own project."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from kmhe.errors import KmheError, install_command
from kmhe.files import atomic_path, write_text
from kmhe.fitting.data import training_data
from kmhe.fitting.methods import get_method
from kmhe.records.assembly import make_record
from kmhe.records.conversions import Conversions
from kmhe.sources import PACKAGE
from kmhe.tables.options import ReadingOptions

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
    "flows/campaigns.py",
    "flows/operations.py",
    "params.yaml",
)
_TABLES = Path("data/tables")
_AFTER_READING_OPTIONS = "\n    validation_share:"
_SOURCE_IN_PROJECT = "    deps: [src/kmhe]\n"
_SOURCE_INSTALLED = "    always_changed: true  # DVC cannot see an upgrade of kmhe, or another MLflow store\n"


def template_folder() -> Path:
    """Where `FILES` are: in the package if it came from a wheel, and otherwise at the top of the checkout."""
    in_wheel = PACKAGE / "template"
    return in_wheel if (in_wheel / "dvc.yaml").exists() else PACKAGE.parents[1]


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
    texts = _read_templates()
    files = _list_files(tables)
    if tables or inputs or sensors or states:
        if not (files and states and (sensors or inputs)):
            raise KmheError("For your own plant, give its tables and name their columns with --sensors and --states.")
        if len({file.name for file in files}) < len(files):
            raise KmheError(f"Two of the tables have one name, and both would go into {_TABLES}. Rename one.")
        roles: dict[str, Any] = {"inputs": inputs, "sensors": sensors, "states": states, "time": time}
        values = _own_plant_values(tables, roles, period, exclude, options)
        texts["params.yaml"] = _set_values(texts["params.yaml"], values)

    _write_project(folder, texts, files)
    has_git = _put_under_git(folder)
    if not has_git:
        write_text(folder / ".dvc/config.local", "[core]\n    no_scm = true\n")
    return _next_steps(folder, has_git)


def _read_templates() -> dict[str, str]:
    """The text of each file, for a project that has neither kmhe's source nor the paper's models."""
    template = template_folder()
    texts = {name: (template / name).read_text(encoding="utf-8") for name in FILES}
    texts["dvc.yaml"] = texts["dvc.yaml"].replace(_SOURCE_IN_PROJECT, _SOURCE_INSTALLED)
    texts["params.yaml"] = _set_values(texts["params.yaml"], {"methods": ["koopman", "linear"]})
    return texts


def _list_files(tables: Sequence[Path]) -> list[Path]:
    """A folder stands for its files, apart from hidden ones and Excel's lock files."""
    files = []
    for path in tables:
        entries = path.glob("[!.~]*") if path.is_dir() else [path]
        files += [entry for entry in entries if not entry.is_dir()]
    return files


def _own_plant_values(
    tables: Sequence[Path],
    roles: dict[str, Any],
    period: str | None,
    exclude: Sequence[str],
    options: ReadingOptions | None,
) -> dict[str, object]:
    """The values for params.yaml. Reading the tables checks them, and turns patterns into the columns' names."""
    record = make_record(list(tables), **roles, period=period, exclude=exclude, options=options)
    signals = Conversions.of(record.reading.schema).as_signals(record.columns)
    values: dict[str, object] = {role: getattr(signals, role) for role in roles if roles[role] is not None}
    given = {"source": "tables", "period": period, "exclude": exclude, **vars(options or ReadingOptions())}
    values |= {key: value for key, value in given.items() if value}
    # The network that `kmhe fit` would train. That of the simulated plant would overfit most records.
    network = asdict(get_method("koopman").training_settings(training_data(record), None))
    del network["seed"]  # The first key of that name is the trials'.
    return values | network


def _set_values(text: str, values: Mapping[str, object]) -> str:
    """In params.yaml's text, set the first key of each name, or else add it to data.tables. Other lines stay."""
    for key, value in values.items():
        written = json.dumps(value, ensure_ascii=False)  # JSON is YAML too
        line = re.search(rf"^ +{key}: (.*)$", text, re.MULTILINE)
        if line:
            text = f"{text[: line.start(1)]}{written}{text[line.end() :]}"
        else:
            text = text.replace(_AFTER_READING_OPTIONS, f"\n    {key}: {written}{_AFTER_READING_OPTIONS}", 1)
    return text


def _write_project(folder: Path, texts: Mapping[str, str], tables: Sequence[Path]) -> None:
    """Write the texts and copy the tables. If that would overwrite a file, write nothing; .gitignore is added to."""
    copies = {folder / _TABLES / table.name: table for table in tables}
    copies = {target: table for target, table in copies.items() if target.resolve() != table.resolve()}
    targets = [folder / name for name in texts if name != ".gitignore"] + list(copies)
    taken = [folder] if folder.is_file() else [path for path in targets if path.exists()]
    if taken:
        raise KmheError(f"{taken[0]}: is there already, and nothing was changed. Choose a new or empty folder.")

    texts = {**texts, f"{_TABLES}/.gitkeep": "", "mlruns/.gitkeep": ""}
    gitignore = folder / ".gitignore"
    if gitignore.is_file():  # as in a repository that was just made
        texts[".gitignore"] = f"{gitignore.read_text(encoding='utf-8').rstrip()}\n{texts['.gitignore']}"
    for name, text in texts.items():
        write_text(folder / name, text)
    for target, table in copies.items():
        with atomic_path(target) as scratch:
            shutil.copyfile(table, scratch)


def _put_under_git(folder: Path) -> bool:
    """Return whether the folder is now under git. Inside a repository it stays part of it, unless that ignores it."""

    def git(*words: str) -> bool:
        return subprocess.run(["git", *words], cwd=folder, capture_output=True).returncode == 0

    if not shutil.which("git"):
        return False
    is_in_repository = git("rev-parse", "--git-dir") and not git("check-ignore", "dvc.yaml")
    return is_in_repository or git("init")


def _next_steps(folder: Path, has_git: bool) -> str:
    tools = Path(sys.executable).parent
    python = shutil.which("python")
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
