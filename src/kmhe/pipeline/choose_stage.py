"""Stage `choose`: the model to put forward. On a user's tables it is the one that `kmhe fit` would make."""

from dataclasses import replace

from kmhe.fitting.route import fit_record
from kmhe.pipeline.outputs import CHOSEN, Folders, file_hash, read_history
from kmhe.pipeline.params import Params
from kmhe.storage.model_file import read_model, write_model


def choose(params: Params, folders: Folders) -> None:
    if params.data.source == "simulated":
        write_model(read_model(folders.model("koopman")), folders.model(CHOSEN))
        return
    history = read_history(folders)
    model = fit_record(history, bounds=params.build.bounds, progress=True)
    files = {name: file_hash(folders.record(name)) for name in ("offline", "validation")}
    provenance = replace(model.details.provenance, data_files=files, training_seconds=None)
    write_model(model.with_details(provenance=provenance, reading=history.reading), folders.model(CHOSEN))
    for note in model.details.notes:
        print(f"Note: {note}")
    print(f"{folders.model(CHOSEN)} has the method {model.details.method}.")
