"""Stage `train`: fit the lift of one method, tracked in MLflow."""

import hashlib
import shutil
from dataclasses import asdict

from kmhe.errors import KmheError
from kmhe.online.provenance import Provenance
from kmhe.pipeline.lifts import train_lift
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import Folders, StoredLift, file_hash, read_record, write_lift
from kmhe.pipeline.params import Params
from kmhe.storage.model_file import lift_contents
from kmhe.tracking.runs import tracked_run
from kmhe.training.runner import Supervision


def train(params: Params, folders: Folders, method: str) -> None:
    entry = pipeline_method(method)
    if entry.settings is None:
        raise KmheError(f"The method {method} has no lift to train. Go on with: python -m kmhe.pipeline build {method}")
    names, settings = [*entry.training_records, "validation", "test"], entry.settings(params)
    records = {name: read_record(folders.record(name)).episodes for name in names}
    hashes = {name: file_hash(folders.record(name)) for name in names}
    tags = {"method": method} | {f"data_{name}": digest for name, digest in hashes.items()}
    checkpoints = folders.work / "checkpoints" / method

    with tracked_run(f"train {method}", params=asdict(settings), tags=tags, outlives_outage=True) as run:
        supervision = Supervision(True, lambda epoch, metrics: run.log_metrics(metrics, step=epoch), checkpoints)
        trained, signals = train_lift(settings, read_record(folders.record("offline")), records, supervision)
        run.log_metrics(
            {name: value for name, value in trained.metrics.items() if name.startswith(("test_", "seconds"))}
        )
        # The lift names no run, so that equal runs give equal files. The run names the lift.
        digest = hashlib.sha256(b"".join(array.tobytes() for array in lift_contents(trained.lift)[1].values()))
        provenance = Provenance(data_files=hashes, training=asdict(settings), lift_sha256=digest.hexdigest()[:16])
        run.describe({}, {"lift_sha256": str(provenance.lift_sha256)})
    write_lift(folders.lift(method), StoredLift(trained.lift, trained.trajectories, provenance, signals.scaling))
    shutil.rmtree(checkpoints, ignore_errors=True)
