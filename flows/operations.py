"""The flows that keep a model in service. The champion is the registered model that is in use."""

from prefect import flow, get_run_logger
from prefect.deployments import run_deployment
from prefect.runtime import deployment

from kmhe.flows.operation_steps import (
    Champion,
    KmheError,
    Params,
    estimate_new_rows,
    fail_without_traceback,
    load_champion,
    load_params,
    log_retraining_reports,
    promote_model,
    promote_retrained,
    retraining_lock,
    track_liveness,
    train_candidate,
    watch_error,
)


@flow(log_prints=True)
@fail_without_traceback
def promote(candidate: str | None = None, params: str | None = None) -> None:
    """Make the candidate, by default the pipeline's model, the champion if it is better on the newest lab rows."""
    promote_model(candidate, params)


@flow(log_prints=True)
@fail_without_traceback
@track_liveness
def retrain(params: str = "params.yaml") -> None:
    """If the tables or the live side have new lab results, train on them. Promote the model if it is better."""
    settings = load_params(params)
    with retraining_lock():
        candidate = train_candidate(settings)
        decisions = promote_retrained(candidate)
        log_retraining_reports(decisions, settings)


@flow(log_prints=True)
@fail_without_traceback
@track_liveness
def live(params: str = "params.yaml") -> None:
    """Estimate the new rows of a growing file with the champion, and watch its error against the lab."""
    settings = load_params(params)
    if settings.live.table is None:
        raise KmheError(f"{params}: set live.table to the file that your inputs and sensors are added to.")
    champion = load_champion(settings)
    rows = estimate_new_rows(champion, settings)
    print(f"{rows} new rows in {settings.live.out}.")
    if settings.live.labs:
        check_alarm(champion, settings, params)


def check_alarm(champion: Champion, settings: Params, params: str) -> None:
    """Warn while the champion's error is too large. With `live.retrain_on_alarm`, retrain once for each alarm."""
    is_served = deployment.id is not None
    with watch_error(champion, settings) as alarm:
        for warning in alarm.warnings:
            get_run_logger().warning("%s", warning)
        # Retraining ends in the registry, so it waits until that is back.
        if not (settings.live.retrain_on_alarm and alarm.wants_retraining and champion.is_from_registry):
            return
        if is_served:  # a run of its own, so that the next live run is not held up
            name = f"retrain/{deployment.name}"
            run_deployment(name, parameters={"params": params}, timeout=0, as_subflow=False, idempotency_key=alarm.key)
        alarm.mark_retrained()
        print("Retraining was started, once for this alarm.")

    if not is_served:  # outside the block, which locks the state file and stores the mark as it ends
        state = retrain(params, return_state=True)
        if not state.is_completed():
            raise KmheError(f"The estimates are written, but retraining failed: {state.message}")
