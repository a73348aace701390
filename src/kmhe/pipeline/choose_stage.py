"""Stage `choose`: the model to put forward. It trains no network.

On the simulated plant that is `koopman`. On a user's tables it is selected as by `kmhe fit`, from all rows before the
test record, but with the network of the stage `train`. That has seen the offline record, so it is judged on the
validation record alone.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from kmhe.errors import warn
from kmhe.fitting.cross_validation import Pretrained
from kmhe.fitting.data import Fold, training_data
from kmhe.fitting.methods.koopman import METHOD as KOOPMAN
from kmhe.fitting.route import cross_validation, fit_model, progress_bar
from kmhe.fitting.skew import with_skew
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import CHOSEN, Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_history, read_record
from kmhe.pipeline.splitting import count_rows
from kmhe.pipeline.training_key import mark_trained_on, training_key
from kmhe.storage.model_file import fingerprint, read_model, write_model


def choose(params: Params, folders: Folders) -> None:
    if params.data.source == "simulated":
        write_model(read_model(folders.model(KOOPMAN.name)), folders.model(CHOSEN))
    else:
        _choose_on_tables(params, folders)
    mark_trained_on(folders, training_key(params, folders))


def _choose_on_tables(params: Params, folders: Folders) -> None:
    path = folders.model(CHOSEN)
    hashes = {name: file_hash(folders.record(name)) for name in ("offline", "validation")}
    network = _trained_model(folders, hashes["offline"])
    model = _select(params, folders, network)
    model = model.with_details(provenance=replace(model.details.provenance, data_files=hashes))
    write_model(model, path)
    _log(model, network)
    for note in model.details.notes:
        print(f"Note: {note}")
    print(f"{path} has the method {model.details.method}.")


def _trained_model(folders: Folders, offline_hash: str) -> Fitted | None:
    path = folders.model(KOOPMAN.name)
    model = read_model(path) if path.exists() else None
    if model and model.details.provenance.data_files.get("offline") == offline_hash:
        return model
    warn(f"{path} holds no network that was trained on these records, so the choice is among the other methods.")
    return None


def _select(params: Params, folders: Folders, network: Fitted | None) -> Fitted:
    history = read_history(folders)
    # A blend feeds the network and the regressions with the same standardised readings.
    data = training_data(history, params.build.bounds, scaling=network.scaling if network else None)
    with threadpool_limits(1), progress_bar(shown=True) as bar:
        data = with_skew(data)
        cv = cross_validation(data, bar)
        cv.trains_networks = False
        if network:
            offline_rows = count_rows(read_record(folders.record("offline")).episodes)
            validation = Fold(data, np.arange(sum(data.lengths)) >= offline_rows)
            cv.pretrained = {KOOPMAN.name: Pretrained(partial(KOOPMAN.reuse, network), validation)}
            cv.settings = {KOOPMAN.section: network.details.tuning}
        return fit_model(cv, None, history).model


def _log(model: Fitted, network: Fitted | None) -> None:
    from kmhe.tracking.runs import tracked_run  # mlflow takes seconds

    details = model.details
    tags = {"method": details.method, "chosen": fingerprint(model), "mlflow.note.content": "\n\n".join(details.notes)}
    tags |= {f"data_{name}": digest for name, digest in details.provenance.data_files.items()}
    if network:
        tags["lift_tried"] = str(network.details.provenance.lift_sha256)
    with tracked_run("choose", params={"method": details.method}, tags=tags, outlives_outage=True) as run:
        run.log_metrics({f"held_out/{name.replace(', ', '/')}": armse for name, armse in details.tried.items()})
