"""Stage `train`: learn the lift of one method, tracked in MLflow."""

import hashlib
import shutil
from dataclasses import asdict, replace

from kmhe.errors import KmheError
from kmhe.fitting.methods import get_method
from kmhe.mhe.lift import Lift
from kmhe.pipeline.holdout import train_on
from kmhe.pipeline.lift_file import write_lift
from kmhe.pipeline.outputs import Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_record
from kmhe.storage.model_file import lift_contents
from kmhe.tracking.runs import tracked_run
from kmhe.training.settings import Supervision


def train(params: Params, folders: Folders, name: str) -> None:
    method = get_method(name).lift_method
    if method.TrainingSettings is None:
        raise KmheError(f"The method {name} needs no training. Go on with: python -m kmhe.pipeline build {name}")
    paths = {record: folders.record(record) for record in ("offline", *method.training_records, "validation", "test")}
    records = {record: read_record(path) for record, path in paths.items()}
    episodes = {record: contents.episodes for record, contents in records.items()}
    hashes = {record: file_hash(path) for record, path in paths.items()}
    tags = {"method": method.name} | {f"data_{record}": digest for record, digest in hashes.items()}
    settings = asdict(getattr(params.train, method.name))
    checkpoints = folders.work / "checkpoints" / method.name

    with tracked_run(f"train {method.name}", params=settings, tags=tags, outlives_outage=True) as run:
        supervision = Supervision(True, lambda epoch, metrics: run.log_metrics(metrics, step=epoch), checkpoints)
        learned = train_on(params, method, records["offline"], episodes, supervision)
        run.log_metrics(learned.metrics)
        # The lift names no run, so that equal runs give equal files. The run names the lift.
        digest = _digest(learned.lift)
        run.describe({}, {"lift_sha256": digest})
    provenance = replace(learned.provenance, data_files=hashes, lift_sha256=digest)
    write_lift(folders.lift(method.name), learned._replace(provenance=provenance))
    shutil.rmtree(checkpoints, ignore_errors=True)


def _digest(lift: Lift) -> str:
    _, arrays = lift_contents(lift)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays.values())).hexdigest()[:16]
