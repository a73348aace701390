"""The pages that go with each model into MLflow. They stay out of DVC, and in a folder that git ignores."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kmhe.errors import warn
from kmhe.evaluation.trials import TrialRun, run_trial
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import FIELD_SUFFIX, Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_record
from kmhe.records.record import Record
from kmhe.storage.model_file import fingerprint, read_model
from kmhe.tracking.runs import tracked_run


class TrialSet(NamedTuple):
    """The simulated trials of one influent, or the test rows of a user's tables."""

    name: str
    record: Record  # an episode for each trial
    is_simulated: bool

    @property
    def has_guess(self) -> bool:
        """Only a simulated trial has a true first state to take one from, and a plant in the field has none."""
        return self.is_simulated and not self.name.endswith(FIELD_SUFFIX)

    def run(self, model: Fitted) -> list[TrialRun]:
        return [run_trial(model, trial, guess=self.has_guess) for trial in self.record.episodes]


def read_trial_sets(params: Params, folders: Folders) -> Iterator[TrialSet]:
    for path in sorted(folders.trials.glob("*.parquet"), key=lambda path: path.stem):
        yield TrialSet(path.stem, read_record(path), params.data.source == "simulated")


def write_page(
    folders: Folders, label: str, model: Fitted, trials: TrialSet, runs: Sequence[TrialRun] | None = None
) -> Path | None:
    """Write the report on one model and one set of trials, which are run unless `runs` is given.

    If that fails, warn and return None: a report must not keep a model from being registered.
    """
    from kmhe.report.of_trials import trial_findings  # the flows that write none need not wait for these
    from kmhe.report.page import write_report

    path = folders.pages / label.replace(" N=", "-") / f"report-{trials.name}.html"
    try:
        runs = runs or trials.run(model)
        findings = trial_findings(
            model, trials.record, runs, is_simulated=trials.is_simulated, has_guess=trials.has_guess
        )
        write_report(findings, f"{label}, on the {trials.name} record", path)
    except Exception as error:
        warn(f"{path} is not written: {error!r}")
        return None
    return path


def log_reports(params: Params, folders: Folders, methods: Sequence[str]) -> None:
    """For models that no stage `evaluate` follows. A run has the `fingerprint` tag of its model's version."""
    for method in methods:
        model = read_model(folders.model(method))
        pages = [write_page(folders, method, model, trials) for trials in read_trial_sets(params, folders)]
        tags = {"fingerprint": fingerprint(model)}
        with tracked_run(f"report {method}", params={}, tags=tags, outlives_outage=True) as run:
            for page in filter(None, pages):
                run.log_artifact(page)
