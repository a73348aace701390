"""Stage `check`: turn what DVC cannot see into files that it can: each stage's code, and what MLflow holds."""

from kmhe import sources
from kmhe.errors import KmheError, warn
from kmhe.files import write_text
from kmhe.pipeline.outputs import Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.receipts import evaluation_runs, receipt
from kmhe.storage.model_file import read_model
from kmhe.tracking.experiments import experiment_name

STAGES = ("data", "train", "build", "choose", "evaluate", "register")
_NOT_IMPORTED = {"register": ["kmhe.tracking.served"]}  # MLflow takes it as a file


def check(params: Params, folders: Folders) -> None:
    for stage in STAGES:
        write_text(folders.work / "code" / stage, "".join(_code_lines(stage)))
    if not experiment_name():
        try:
            _drop_false_receipts(params, folders)
        except KmheError as error:
            warn(f"{error} Whether it holds the results is unknown.")


def _code_lines(stage: str) -> list[str]:
    """One for each file that the stage uses, so that a change can be traced."""
    used = sources.files_used(f"kmhe.pipeline.{stage}_stage", *_NOT_IMPORTED.get(stage, ()))
    names = {path.relative_to(sources.PACKAGE).as_posix(): path for path in used}
    names["pipeline/__main__.py"] = sources.PACKAGE / "pipeline/__main__.py"  # it imports every stage
    return [f"{sources.digest_of([names[name]])} {name}\n" for name in sorted(names)]


def _drop_false_receipts(params: Params, folders: Folders) -> None:
    evaluated, registered = (receipt(folders, stage) for stage in ("evaluate", "register"))
    if not (evaluated.exists() or registered.exists()):
        return
    from kmhe.tracking import registry, runs  # mlflow takes seconds

    def is_logged(label: str, run_id: str) -> bool:
        path = folders.model(label.partition(" ")[0])
        return path.exists() and runs.tags_of(run_id).get("model_file") == file_hash(path)

    listed, candidate = evaluation_runs(folders), folders.candidate(params.data.source)
    if evaluated.exists() and not (listed and all(is_logged(*entry) for entry in listed.items())):
        evaluated.unlink()
    if registered.exists():
        model = read_model(folders.model(candidate)) if folders.model(candidate).exists() else None
        if not (model and registry.holds(model) and registry.champion_version()):
            registered.unlink()
