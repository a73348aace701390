"""Stage `build`: one model file from a lift, a Hankel record and weights."""

from itertools import zip_longest
from typing import Any

from kmhe.estimation.lift import Lift
from kmhe.fitting.bounds import resolve_bounds
from kmhe.fitting.building import Plant, Tuning, build
from kmhe.fitting.calibration import calibrate, replay
from kmhe.fitting.completion import completed
from kmhe.fitting.detectability import detectability
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.pipeline.params import Params
from kmhe.pipeline.store import Folders, StoredLift, file_hash, read_lift, read_record
from kmhe.records.record import Scaling


def hankel_record_name(method: str) -> str:
    """`wolff` is the linear method with the paper's weights and short Hankel record, as the paper compares it."""
    return "hankel_estimation" if method in ("paper", "wolff") else "offline"


def build_model(params: Params, folders: Folders, method: str) -> None:
    offline, validation = read_record(folders.record("offline")), read_record(folders.record("validation"))
    columns, scaling, bounds = offline.columns, Scaling.of(offline.episodes), params.build.bounds
    if bounds is None and params.data.source == "simulated":
        bounds = {"*": (0, None)}
    plant = Plant(columns, offline.period, scaling, resolve_bounds(bounds, columns.states))
    hankel_path = folders.record(hankel_record_name(method))
    hankel = completed(read_record(hankel_path).episodes, scaling)

    stored = StoredLift(Lift.identity(len(columns.states)), [], {})
    if method in ("koopman", "paper"):
        stored = read_lift(folders.lift(method), columns)
    tuning: Tuning = params.build.koopman if method == "koopman" else params.build.paper
    if method == "linear":
        tuning = tune_linear(
            [(hankel, completed(validation.episodes, scaling, states=False))], params.build.linear.horizons
        )

    lifted = [stored.lift(episode, z) for episode, z in zip_longest(hankel, stored.trajectories)]
    details: dict[str, Any] = {
        "method": method,
        "provenance": stored.provenance | {"data_hankel": file_hash(hankel_path)},
    }
    details["detectability"] = detectability(hankel, columns.states)
    model = build(plant, stored.lift, lifted, tuning, details)
    calibrate(model, replay(model, validation.episodes), offline.episodes).save(folders.model(method))
