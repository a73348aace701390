"""The flows around the champion: promote, retrain and estimate live."""

from pathlib import Path

from filelock import FileLock
from prefect import flow

from kmhe.campaigns import promotion
from kmhe.errors import KmheError
from kmhe.flows.failures import failing_plainly
from kmhe.live.files import estimate_file
from kmhe.loading import load_fitted
from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.tracking.registry import CHAMPION

_METHOD = "koopman"
# Apart from what DVC keeps track of.
_RETRAINING = Folders(work=Path("data/retrain"), models=Path("data/retrain/models"))


@flow(log_prints=True)
@failing_plainly
def promote(candidate: str | None = None) -> None:
    """Make the candidate, by default the pipeline's model, the champion if it is better on the test record."""
    print(promotion.promote(load_fitted(candidate or Folders().model(_METHOD)), Folders().record("test")))


@flow(log_prints=True)
@failing_plainly
def retrain(params: str = "params.yaml") -> None:
    """Train on the data as they are now, and promote the model if it is better."""
    from kmhe.pipeline.train_stage import train  # torch takes seconds, which the other flows need not pay

    settings = load_params(params)
    with FileLock(_RETRAINING.work / "lock"):
        make_data(settings, _RETRAINING)
        train(settings, _RETRAINING, _METHOD)
        build_model(settings, _RETRAINING, _METHOD)
        print(promotion.promote(load_fitted(_RETRAINING.model(_METHOD)), _RETRAINING.record("test")))


@flow(log_prints=True)
@failing_plainly
def live(params: str = "params.yaml") -> None:
    """Estimate the new rows of a growing file with the champion."""
    settings = load_params(params)
    files, missing = settings.live, settings.data.tables.missing
    if files.table is None:
        raise KmheError(f"{params}: set live.table to the file that your inputs and sensors are added to.")
    model = load_fitted(CHAMPION)
    rows = estimate_file(model, files.table, files.out, resume=files.state, missing=missing, allow_new_model=True)
    print(f"{rows} new rows in {files.out}.")
