"""The page that goes with each model into MLflow. It stays out of DVC, and in a folder that git ignores."""

from collections.abc import Sequence
from pathlib import Path

from kmhe.errors import warn
from kmhe.evaluation.trials import GUESS_FACTOR
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders, read_record
from kmhe.pipeline.params import Params
from kmhe.storage.model_file import fingerprint, read_model
from kmhe.tracking.runs import tracked_run


def write_reports(params: Params, folders: Folders, label: str, model: Fitted) -> list[Path]:
    """One for each set of trials. A report that fails does not keep the model from being registered."""
    from kmhe.report.of_trials import trial_findings  # the flows that write none need not wait for these
    from kmhe.report.page import write_report

    pages = []
    for trials in sorted(folders.trials.glob("*.parquet")):
        record, page = read_record(trials), folders.pages / label.replace(" N=", "-") / f"report-{trials.stem}.html"
        simulated = params.data.source == "simulated"
        guesses = [GUESS_FACTOR * episode.states[0] for episode in record.episodes] if simulated else None
        try:
            write_report(trial_findings(model, record, guesses), f"{label}, on the {trials.stem} record", page)
            pages.append(page)
        except Exception as error:
            warn(f"{page} is not written: {error!r}")
    return pages


def log_reports(params: Params, folders: Folders, methods: Sequence[str]) -> None:
    """For models that no stage `evaluate` follows. A run has the `fingerprint` tag of its model's version."""
    for method in methods:
        model = read_model(folders.model(method))
        pages, tags = write_reports(params, folders, method, model), {"fingerprint": fingerprint(model)}
        with tracked_run(f"report {method}", params={}, tags=tags, outlives_outage=True) as run:
            for page in pages:
                run.log_artifact(page)
