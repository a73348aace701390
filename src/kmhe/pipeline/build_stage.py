"""Stage `build`: the checked model of one method."""

from dataclasses import replace

from kmhe.errors import KmheError
from kmhe.fitting.cross_validation import Learned
from kmhe.fitting.methods import get_method
from kmhe.pipeline.holdout import build_on
from kmhe.pipeline.lift_file import read_lift
from kmhe.pipeline.outputs import Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_history, read_record
from kmhe.records.record import Columns
from kmhe.storage.model_file import write_model


def build_model(params: Params, folders: Folders, name: str) -> None:
    method = get_method(name)
    history = read_history(folders)
    needed = {"offline", method.hankel_record, "validation"}
    records = {record: read_record(folders.record(record)).episodes for record in needed}
    trainer = method.lift_method
    learned = _trained_lift(folders, trainer.name, history.columns) if trainer.TrainingSettings else None

    model = build_on(params, method, history, records, learned)
    provenance = model.details.provenance
    files = {**provenance.data_files, "hankel": file_hash(folders.record(method.hankel_record))}
    write_model(model.with_details(provenance=replace(provenance, data_files=files)), folders.model(name))
    for note in model.details.notes:
        print(f"Note: {note}")


def _trained_lift(folders: Folders, name: str, columns: Columns) -> Learned:
    path = folders.lift(name)
    remedy = f"Make it with: python -m kmhe.pipeline train {name}"
    if not path.exists():
        raise KmheError(f"{path}: is missing. {remedy}")
    learned = read_lift(path, columns)
    # Its trajectories belong to the rows that it was trained on.
    for record in ("offline", "validation") if learned.trajectories else ():
        if learned.provenance.data_files.get(record) != file_hash(folders.record(record)):
            raise KmheError(f"{path}: was trained with another {record} record. {remedy}")
    return learned
