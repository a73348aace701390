"""`kmhe init`: a project of the user's own, from the files of kmhe's own project."""

import os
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
from kmhe.fitting.cleaning.bounds import Bounds
from kmhe.pipeline.project_texts import params_for_simulator, params_for_tables, readme
from kmhe.records.assembly import make_record
from kmhe.records.conversions import Conversions
from kmhe.records.record import Record
from kmhe.sources import PACKAGE
from kmhe.tables.options import ReadingOptions
from kmhe.tracking.naming import check_name, name_from_folder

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
    bounds: Bounds | None = None,
    name: str | None = None,
) -> str:
    """Write the project, and return what to do next. With no `tables`, it is for the simulated plant."""
    name = name_from_folder(folder) if name is None else check_name(name)
    texts = _read_templates()
    files = _list_files(tables)
    if tables or inputs or sensors or states or bounds:
        if not (files and states and (sensors or inputs)):
            raise KmheError("For your own plant, give its tables and name their columns with --sensors and --states.")
        if len({file.name for file in files}) < len(files):
            raise KmheError(f"Two of the tables have one name, and both would go into {_TABLES}. Rename one.")
        roles: dict[str, Any] = {"inputs": inputs, "sensors": sensors, "states": states, "time": time}
        record = make_record(list(tables), **roles, period=period, exclude=exclude, options=options)
        table_keys = _table_keys(record, roles, period, exclude, options)
        texts["params.yaml"] = params_for_tables(name, record, table_keys, bounds)
    else:
        record = None
        texts["params.yaml"] = params_for_simulator(name, texts["params.yaml"])
    if not (folder / "README.md").exists():  # A repository that was just made may have one.
        texts["README.md"] = readme(name, record)

    _write_project(folder, texts, files)
    has_git = _put_under_git(folder)
    if not has_git:
        write_text(folder / ".dvc/config.local", "[core]\n    no_scm = true\n")
    return _next_steps(folder, name, has_git)


def _read_templates() -> dict[str, str]:
    """The text of each file, for a project that does not hold kmhe's source."""
    template = template_folder()
    texts = {name: (template / name).read_text(encoding="utf-8") for name in FILES}
    texts["dvc.yaml"] = texts["dvc.yaml"].replace(_SOURCE_IN_PROJECT, _SOURCE_INSTALLED)
    return texts


def _list_files(tables: Sequence[Path]) -> list[Path]:
    """A folder stands for its files, apart from hidden ones and Excel's lock files."""
    files = []
    for path in tables:
        entries = path.glob("[!.~]*") if path.is_dir() else [path]
        files += [entry for entry in entries if not entry.is_dir()]
    return files


def _table_keys(
    record: Record, roles: Mapping[str, Any], period: str | None, exclude: Sequence[str], options: ReadingOptions | None
) -> dict[str, object]:
    """The keys of data.tables that were given. Patterns and positions become the names of the columns."""
    signals = Conversions.of(record.reading.schema).as_signals(record.columns)
    keys: dict[str, object] = {role: getattr(signals, role) for role in roles if roles[role] is not None}
    given = {"period": period, "exclude": exclude, **vars(options or ReadingOptions())}
    return keys | {key: value for key, value in given.items() if value}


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


def _next_steps(folder: Path, name: str, has_git: bool) -> str:
    tools = Path(sys.executable).parent
    python = shutil.which("python")
    steps = [f"cd {shlex.quote(str(folder))}"]
    if not all(map(find_spec, ("dvc", "lightning", "mlflow", "prefect"))):
        steps.append(install_command("pipeline"))
    if not python or Path(python).parent != tools:
        steps.append(f'export PATH={shlex.quote(str(tools))}{os.pathsep}"$PATH"   # DVC runs the python on PATH')
    steps.append("dvc repro                  # make the records, train, evaluate and register")
    steps.append("python -m flows ui         # compare the models in MLflow")
    if has_git:
        steps.append("git add . && git commit    # `dvc exp run` starts from a commit")
    steps.append("python -m flows --help     # campaigns, retraining, live estimates and schedules")
    return "\n  ".join([f"Wrote the project {name} in {folder}. Its settings are in params.yaml. Next:", *steps])
