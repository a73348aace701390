"""Stage `build`: one model file from a lift, a Hankel record and weights."""

from dataclasses import replace
from itertools import zip_longest

from kmhe.fitting.bounds import resolve_bounds
from kmhe.fitting.building import Signals, build
from kmhe.fitting.calibration import calibrate, replay
from kmhe.fitting.completion import completed
from kmhe.fitting.detectability import detectability
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.mhe.lift import Lift
from kmhe.online.details import Details
from kmhe.online.provenance import Provenance
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import Folders, StoredLift, file_hash, read_lift, read_record
from kmhe.pipeline.params import Params
from kmhe.records.record import Scaling
from kmhe.storage.model_file import write_model


def build_model(params: Params, folders: Folders, method: str) -> None:
    offline, validation = read_record(folders.record("offline")), read_record(folders.record("validation"))
    columns, scaling, bounds = offline.columns, Scaling.of(offline.episodes), params.build.bounds
    if bounds is None and params.data.source == "simulated":
        bounds = {"*": (0, None)}
    signals = Signals(columns, offline.period, scaling, resolve_bounds(bounds, columns.states))
    entry = pipeline_method(method)
    hankel_path = folders.record(entry.hankel_record)
    hankel = completed(read_record(hankel_path).episodes, scaling)

    stored = StoredLift(Lift.identity(len(columns.states)), [], Provenance())
    if entry.settings:
        stored = read_lift(folders.lift(method), columns)
    tuning, *_ = tunings = entry.tunings(params)
    if entry.method.searches_weights:
        fold = (hankel, completed(validation.episodes, scaling, states=False))
        tuning = tune_linear([fold], [option.horizon for option in tunings])

    lifted = [stored.lift(episode, z) for episode, z in zip_longest(hankel, stored.trajectories)]
    files = {**stored.provenance.data_files, "hankel": file_hash(hankel_path)}
    found, provenance = detectability(hankel, columns.states), replace(stored.provenance, data_files=files)
    model = build(signals, stored.lift, lifted, Details(method, tuning, detectability=found, provenance=provenance))
    write_model(calibrate(model, replay(model, validation.episodes), offline.episodes), folders.model(method))
