"""The flows around the champion: promote, retrain and estimate live."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from filelock import FileLock
from prefect import flow, get_run_logger
from prefect.deployments import run_deployment
from prefect.runtime import deployment

from kmhe.api import load_fitted
from kmhe.errors import KmheError
from kmhe.flows.failures import failing_plainly
from kmhe.flows.recovery import showing_life
from kmhe.live.files import estimate_file
from kmhe.live.labs.source import labs_given
from kmhe.live.watch import watching
from kmhe.online.fitted import Fitted
from kmhe.pipeline import promotion
from kmhe.pipeline.campaign_params import Live
from kmhe.pipeline.outputs import CHOSEN, Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.reports import log_reports
from kmhe.pipeline.retraining import RETRAINING, make_candidate
from kmhe.pipeline.vetting import LINEAR
from kmhe.storage.model_file import fingerprint
from kmhe.tracking.experiments import project_folder
from kmhe.tracking.last_champion import champion_or_last
from kmhe.tracking.runs import tracked_run

_PARAMS = "params.yaml"
_WATCHED = "kmhe live"


@flow(log_prints=True)
@failing_plainly
def promote(candidate: str | None = None) -> None:
    """Make the candidate, by default the pipeline's model, the champion if it is better on the test record."""
    folders = Folders()
    source = load_params(_PARAMS).data.source if not candidate and Path(_PARAMS).exists() else "simulated"
    _announce([promotion.promote(load_fitted(candidate or folders.model(folders.candidate(source))), folders)])


@flow(log_prints=True)
@failing_plainly
@showing_life
def retrain(params: str = _PARAMS) -> None:
    """Train on the data as they are now, and promote the model if it is better."""
    settings = load_params(params)
    with FileLock(RETRAINING.work / "lock"):
        path = make_candidate(settings)
        try:
            _announce(decisions := promotion.promote_or_linear(load_fitted(path), RETRAINING))
        except KmheError as error:
            raise KmheError(f"{error}\nThe model is kept as {path}, but is not promoted. Retrain once more.") from None
        log_reports(settings, RETRAINING, (CHOSEN, LINEAR)[: len(decisions)])


@flow(log_prints=True)
@failing_plainly
@showing_life
def live(params: str = _PARAMS) -> None:
    """Estimate the new rows of a growing file with the champion, and watch its error against the lab."""
    settings = load_params(params)
    files, reading = settings.live, settings.data.tables.reading
    if files.table is None:
        raise KmheError(f"{params}: set live.table to the file that your inputs and sensors are added to.")
    model, warning = champion_or_last(files.state.with_name(f"{files.state.name}.champion.kmhe"))
    if warning:
        get_run_logger().warning("%s", warning)
    options = reading.beyond(model.details.reading)
    estimate = partial(estimate_file, model, files.table, files.out, resume=files.state, allow_new_model=True)
    try:
        rows = estimate(options=options, labs=labs_given(files.labs, files.lab_delay, files.lab_reported))
    except KmheError as error:
        if files.labs is None:
            raise
        rows = estimate(options=options)  # fails too, unless the fault is the lab file's
        raise KmheError(f"{error}\n{rows} new rows were estimated all the same, with no new lab result.") from None
    print(f"{rows} new rows in {files.out}.")
    if files.labs:
        _watch(model, files, params, has_registry=warning is None)


def _watch(model: Fitted, files: Live, params: str, has_registry: bool) -> None:
    with watching(model, files.state) as watch:
        if watch is None:
            return
        if has_registry and (metrics := watch.news()) and _logged(model, metrics, watch.rows):
            watch.mark_logged()
        for text in watch.warnings:
            get_run_logger().warning("%s", text)
        # Retraining ends in the registry, so it waits until that is back.
        is_due = files.retrain_on_alarm and has_registry and watch.wants_retraining
        is_scheduled = deployment.id is not None
        if is_due and is_scheduled:
            run_deployment(
                "retrain/kmhe",
                parameters={"params": params},
                timeout=0,
                as_subflow=False,
                idempotency_key=watch.alarm_key,
            )
        if is_due:
            watch.mark_retrained()
            print("Retraining was started, once for this alarm.")
    if is_due and not is_scheduled and not (state := retrain(params, return_state=True)).is_completed():
        raise KmheError(f"The estimates are written, but retraining failed: {state.message}")


def _logged(model: Fitted, metrics: dict[str, float], step: int) -> bool:
    """Each champion has one run, which every call continues."""
    digest = fingerprint(model)
    key = hashlib.sha256(f"live {project_folder()} {digest}".encode()).hexdigest()
    with tracked_run(
        "live", params={}, tags={"model": digest}, experiment=_WATCHED, key=key, outlives_outage=True
    ) as run:
        run.log_metrics(metrics, step)
    return run.is_stored


def _announce(decisions: Sequence[promotion.Decision]) -> None:
    logger = get_run_logger()
    for decision in decisions:
        (logger.warning if decision.is_unfit else logger.info)("%s", decision.text)
