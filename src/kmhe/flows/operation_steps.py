"""All that a project's `flows/operations.py` imports from kmhe.

Users keep their copies of that file, so the names in `__all__` and the ways to call them must stay. They are listed in
docs/how-to/edit-the-flows.md and pinned by tests/flows/test_project_flows.py.
The steps write to the log of the flow that calls them.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock
from prefect import get_run_logger

from kmhe.api import load_fitted
from kmhe.errors import KmheError
from kmhe.flows.failures import fail_without_traceback
from kmhe.flows.recovery import track_liveness
from kmhe.live.files import estimate_file
from kmhe.live.labs.source import make_labs
from kmhe.live.watch import open_alarm
from kmhe.online.fitted import Fitted
from kmhe.pipeline import promotion
from kmhe.pipeline.outputs import CHOSEN, Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.params import open_project as load_params
from kmhe.pipeline.promotion import Decision
from kmhe.pipeline.reports import log_reports
from kmhe.pipeline.retraining import RETRAINING, make_candidate, newest_test
from kmhe.pipeline.vetting import LINEAR
from kmhe.storage.model_file import fingerprint
from kmhe.tracking.experiments import project_folder
from kmhe.tracking.last_champion import champion_or_last
from kmhe.tracking.naming import project_name
from kmhe.tracking.runs import tracked_run

__all__ = [
    "Champion",
    "KmheError",
    "Params",
    "estimate_new_rows",
    "fail_without_traceback",
    "load_champion",
    "load_params",
    "log_retraining_reports",
    "promote_model",
    "promote_retrained",
    "retraining_lock",
    "track_liveness",
    "train_candidate",
    "watch_error",
]


@dataclass(frozen=True)
class Champion:
    """The model that makes the live estimates."""

    model: Fitted
    is_from_registry: bool  # False while MLflow cannot give it, and the last copy is used


@dataclass(frozen=True)
class Alarm:
    """What the lab results say about the champion's error."""

    warnings: Sequence[str]
    wants_retraining: bool  # an alarm stands, and `mark_retrained` has not been called for it
    key: str  # the same for as long as one alarm stands
    mark_retrained: Callable[[], None]


def promote_model(candidate: str | None, params_file: str | None = None) -> Decision:
    """Register a model, and make it the champion if it is better. It is a file, a URI, or None for the pipeline's."""
    has_params = params_file or Path("params.yaml").exists()
    params = load_params(params_file or "params.yaml") if has_params else None
    folders = Folders()
    source = params.data.source if params else "simulated"
    model = load_fitted(candidate or folders.model(folders.candidate(source)))
    decision = promotion.promote(model, folders, newest_test(params, folders))
    _log_decision(decision)
    return decision


def retraining_lock() -> AbstractContextManager[object]:
    """While it is held, a second retraining waits, since both write to data/retrain/."""
    return FileLock(RETRAINING.work / "lock")


def train_candidate(params: Params) -> Path | None:
    """Make the records again in data/retrain/, and the models if they have new rows. Return the chosen model's file.

    None means that the champion has learned from all rows.
    """
    return make_candidate(params)


def promote_retrained(candidate: Path | None) -> list[Decision]:
    """Promote the candidate if it is better. If it is unfit, a second decision follows, on the linear model."""
    if candidate is None:
        return []
    try:
        decisions = promotion.promote_or_linear(load_fitted(candidate), RETRAINING)
    except KmheError as error:
        advice = f"The model is kept as {candidate}, but is not promoted. Run retrain again."
        raise KmheError(f"{error}\n{advice}") from None
    for decision in decisions:
        _log_decision(decision)
    return decisions


def log_retraining_reports(decisions: Sequence[Decision], params: Params) -> None:
    """Log in MLflow a report on each model that `promote_retrained` decided on for the first time."""
    methods = [name for name, decision in zip([CHOSEN, LINEAR], decisions, strict=False) if not decision.is_repeated]
    log_reports(params, RETRAINING, methods)


def load_champion(params: Params) -> Champion:
    """From the registry, or else, with a warning, from the copy beside `live.state`."""
    state = params.live.state
    model, warning = champion_or_last(state.with_name(f"{state.name}.champion.kmhe"))
    if warning:
        get_run_logger().warning("%s", warning)
    return Champion(model, is_from_registry=warning is None)


def estimate_new_rows(champion: Champion, params: Params) -> int:
    """Add the estimates for the new rows of `live.table` to `live.out`, and return how many there were.

    If the lab file cannot be read, the rows are estimated without it before the error is raised.
    """
    live = params.live
    assert live.table is not None, "the flow checks this, since it can name the file of settings"
    options = params.data.tables.reading.beyond(champion.model.details.reading)
    estimate = partial(
        estimate_file, champion.model, live.table, live.out, resume=live.state, options=options, allow_new_model=True
    )
    try:
        return estimate(labs=make_labs(live.labs, live.lab_delay, live.lab_reported))
    except KmheError as error:
        if live.labs is None:
            raise
        rows = estimate()  # fails too, unless the fault is the lab file's
        raise KmheError(f"{error}\n{rows} new rows were estimated all the same, with no new lab result.") from None


@contextmanager
def watch_error(champion: Champion, params: Params) -> Iterator[Alarm]:
    """Log in MLflow the champion's error against the new lab results, and yield the state of the alarm.

    The block holds the lock on `live.state`. What was logged or marked is stored only if it ends without an error.
    """
    with open_alarm(champion.model, params.live.state) as watch:
        if watch is None:  # this champion has estimated no row yet
            yield Alarm(warnings=[], wants_retraining=False, key="", mark_retrained=lambda: None)
            return
        metrics = watch.new_metrics() if champion.is_from_registry else {}
        if metrics:
            is_stored = _log_live_metrics(champion.model, metrics, step=watch.rows)
            if is_stored:
                watch.mark_logged()
        yield Alarm(watch.warnings, watch.wants_retraining, watch.alarm_key, watch.mark_retrained)


def _log_decision(decision: Decision) -> None:
    logger = get_run_logger()
    log = logger.warning if decision.is_unfit else logger.info
    log("%s", decision.text)


def _log_live_metrics(model: Fitted, metrics: dict[str, float], step: int) -> bool:
    """Each champion has one run, which every call continues. Return whether MLflow took the metrics."""
    digest = fingerprint(model)
    key = hashlib.sha256(f"live {project_folder()} {digest}".encode()).hexdigest()
    experiment = f"{project_name()} live"
    tags = {"model": digest}
    with tracked_run("live", params={}, tags=tags, experiment=experiment, key=key, outlives_outage=True) as run:
        run.log_metrics(metrics, step)
    return run.is_stored
