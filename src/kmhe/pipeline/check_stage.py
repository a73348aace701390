"""Stage `check`: turn what DVC cannot see into files that it can: each stage's code, and what MLflow holds."""

from kmhe import sources
from kmhe.errors import KmheError, warn
from kmhe.files import write_text
from kmhe.fitting.methods import method_names
from kmhe.pipeline.outputs import Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.receipts import evaluation_runs, receipt
from kmhe.storage.model_file import read_model
from kmhe.tracking.experiments import experiment_name

STAGES = ("data", "train", "build", "choose", "evaluate", "register")


def check(params: Params, folders: Folders) -> None:
    for stage in STAGES:
        write_text(folders.work / "code" / stage, "".join(_code_lines(stage)))
    if not experiment_name():
        try:
            _drop_false_receipts(params, folders)
        except KmheError as error:
            warn(f"{error} kmhe could not check that it holds the results.")


def _code_lines(stage: str) -> list[str]:
    """One for each file that the stage uses, so that a change can be traced."""
    modules = [f"kmhe.pipeline.{stage}_stage"]
    if stage == "register":
        modules.append("kmhe.tracking.served")  # MLflow takes it as a file
    elif stage != "data":
        modules += [f"kmhe.fitting.methods.{name}" for name in method_names()]  # the registry imports them by name
    used = sources.files_used(*modules)
    names = {path.relative_to(sources.PACKAGE).as_posix(): path for path in used}
    names["pipeline/__main__.py"] = sources.PACKAGE / "pipeline/__main__.py"  # it imports every stage
    return [f"{sources.digest_of([names[name]])} {name}\n" for name in sorted(names)]


def _drop_false_receipts(params: Params, folders: Folders) -> None:
    evaluated = receipt(folders, "evaluate")
    registered = receipt(folders, "register")
    if not (evaluated.exists() or registered.exists()):
        return
    from kmhe.tracking import registry, runs  # mlflow takes seconds

    def is_logged(label: str, run_id: str) -> bool:
        path = folders.model(label.partition(" ")[0])
        return path.exists() and runs.tags_of(run_id).get("model_file") == file_hash(path)

    listed = evaluation_runs(folders)
    if evaluated.exists() and not (listed and all(is_logged(*entry) for entry in listed.items())):
        evaluated.unlink()
    if registered.exists():
        candidate = folders.model(folders.candidate(params.data.source))
        model = read_model(candidate) if candidate.exists() else None
        if not (model and registry.holds(model) and registry.champion_version()):
            registered.unlink()
