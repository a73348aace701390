"""Stage `train`: fit the lift of one method, tracked in MLflow."""

import shutil
from dataclasses import asdict

from kmhe.pipeline.lifts import train_lift
from kmhe.pipeline.params import Params
from kmhe.pipeline.store import Folders, StoredLift, file_hash, read_record, write_lift
from kmhe.tracking.runs import tracked_run
from kmhe.training.runner import Supervision


def train(params: Params, folders: Folders, method: str) -> None:
    names = ["offline", "validation", "test"] + (["hankel_training"] if method == "paper" else [])
    records = {name: read_record(folders.record(name)).episodes for name in names}
    settings = asdict(params.train.paper if method == "paper" else params.train.koopman)
    hashes = {f"data_{name}": file_hash(folders.record(name)) for name in names}
    checkpoints = folders.work / "checkpoints" / method

    with tracked_run(f"train {method}", params=settings, tags={"method": method, **hashes}) as run:
        supervision = Supervision(True, lambda epoch, metrics: run.log_metrics(metrics, step=epoch), checkpoints)
        trained = train_lift(params, method, records, supervision)
        run.log_metrics({name: value for name, value in trained.metrics.items() if name.startswith("test_")})
        provenance = {"training": settings, "training_seconds": round(trained.metrics["seconds"]), **hashes}
        provenance |= {"mlflow_run": run.id, "git_commit": run.git_commit}
    write_lift(folders.lift(method), StoredLift(trained.lift, trained.trajectories, provenance))
    shutil.rmtree(checkpoints, ignore_errors=True)
