"""The flows around the champion: promote, retrain and estimate live."""

from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock
from prefect import flow, get_run_logger

from kmhe.errors import KmheError
from kmhe.flows.failures import failing_plainly
from kmhe.flows.recovery import showing_life
from kmhe.live.files import estimate_file
from kmhe.loading import load_fitted
from kmhe.pipeline import promotion
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.retraining import RETRAINING, make_candidate
from kmhe.tracking.last_champion import champion_or_last

_PARAMS = "params.yaml"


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
            _announce(promotion.promote_or_linear(load_fitted(path), RETRAINING))
        except KmheError as error:
            raise KmheError(f"{error}\nThe model is kept as {path}, but is not promoted. Retrain once more.") from None


@flow(log_prints=True)
@failing_plainly
@showing_life
def live(params: str = _PARAMS) -> None:
    """Estimate the new rows of a growing file with the champion."""
    settings = load_params(params)
    files, reading = settings.live, settings.data.tables.reading
    if files.table is None:
        raise KmheError(f"{params}: set live.table to the file that your inputs and sensors are added to.")
    model, warning = champion_or_last(files.state.with_name(f"{files.state.name}.champion.kmhe"))
    if warning:
        get_run_logger().warning("%s", warning)
    rows = estimate_file(model, files.table, files.out, resume=files.state, options=reading, allow_new_model=True)
    print(f"{rows} new rows in {files.out}.")


def _announce(decisions: Sequence[promotion.Decision]) -> None:
    logger = get_run_logger()
    for decision in decisions:
        (logger.warning if decision.is_unfit else logger.info)("%s", decision.text)
