"""Stage `build`: one checked model file from a lift, a Hankel record and weights."""

from dataclasses import replace
from functools import partial

from kmhe.fitting.checking import Candidate
from kmhe.fitting.data import Fold, with_later_rows
from kmhe.fitting.methods import LINEAR, Learned
from kmhe.fitting.route import finished, training_data
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import Folders, file_hash, read_history, read_lift, read_record
from kmhe.pipeline.params import Params
from kmhe.storage.model_file import write_model


def build_model(params: Params, folders: Folders, method: str) -> None:
    """A model that does far worse on its own record than on the validation record gives way to the linear one."""
    entry, bounds = pipeline_method(method), params.build.bounds
    if bounds is None and params.data.source == "simulated":
        bounds = {"*": (0, None)}
    offline, hankel, validation = (
        read_record(folders.record(name)) for name in ("offline", entry.hankel_record, "validation")
    )
    data, learned = training_data(offline, bounds), None
    if entry.settings:
        stored = read_lift(folders.lift(method), offline.columns)
        learned = Learned(stored.lift, stored.trajectories, stored.provenance)
        signals = replace(data.signals, scaling=stored.scaling)
    else:  # The paper scales both of its methods on the training record.
        signals = data.everything.centred.signals if entry.of_paper else data.signals
    data = replace(data, signals=signals, episodes=hankel.episodes)
    fold = with_later_rows(data, validation.episodes)

    fallback = [] if entry.method is LINEAR else [partial(_candidate, params, fold, LINEAR.name, None)]
    model = finished([partial(_candidate, params, fold, method, learned), *fallback], fold, read_history(folders))
    files = {**model.details.provenance.data_files, "hankel": file_hash(folders.record(entry.hankel_record))}
    write_model(
        model.with_details(provenance=replace(model.details.provenance, data_files=files)), folders.model(method)
    )
    for note in model.details.notes:
        print(f"Note: {note}")


def _candidate(params: Params, fold: Fold, name: str, learned: Learned | None) -> Candidate:
    entry = pipeline_method(name)
    view = fold.as_scaled if learned or entry.of_paper else entry.method.view(fold)
    model = entry.method.model(view, entry.method.tuned([fold], entry.tunings(params)), learned)
    return Candidate(model, [(fold, model)], entry.method.closed_loop)
