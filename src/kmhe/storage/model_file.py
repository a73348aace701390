"""The model file, format version 2. docs/formats.md describes it."""

import hashlib
import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.bank import Bank
from kmhe.mhe.condensing import CondensedWindows
from kmhe.mhe.hankel import Gram, Layout, check_horizon
from kmhe.mhe.lift import Lift
from kmhe.mhe.network import Network
from kmhe.mhe.problem import Problem, Weights
from kmhe.mhe.readout import Readout, no_readout
from kmhe.online.bias.correction import BiasModel
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity
from kmhe.online.fitted import Calibration, Fitted
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage
from kmhe.records.record import Columns, Period, Scale, Scaling
from kmhe.storage.archive import damaged, read_archive, write_archive
from kmhe.storage.details import HEADER, details_from_json, details_to_json

KIND, VERSION = "model", 2
_NETWORKS = ("lifter", "scheduler")
_WEIGHT_MATRICES = ("guess", "prior", "state", "sensor")


def lift_contents(lift: Lift) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {"reconstruction": lift.reconstruction}
    for name in _NETWORKS:
        arrays |= {f"{name}_{part}": np.asarray(array) for part, array in getattr(lift, name)._asdict().items()}
    return {"holds_state": lift.holds_state, "kronecker": lift.kronecker}, arrays


def lift_of(header: dict[str, Any], arrays: dict[str, np.ndarray], columns: Columns) -> Lift:
    def network(name: str, inputs: int) -> Network:
        weights, layers, limit = (arrays[f"{name}_{part}"] for part in Network._fields)
        loaded = Network(weights.astype(np.float32), np.array(layers, np.int64, order="C"), float(limit))
        loaded.check(inputs)
        return loaded

    lifter = network("lifter", len(columns.states))
    lifted = lifter.outputs + (len(columns.states) if header["holds_state"] else 0)
    scheduler = network("scheduler", lifted + len(columns.inputs))
    reconstruction = _checked(arrays, "reconstruction", len(columns.states), lifted)
    return Lift(lifter, scheduler, reconstruction, bool(header["holds_state"]), bool(header["kronecker"]))


def _checked(arrays: dict[str, np.ndarray], name: str, *shape: int) -> Array:
    if arrays[name].shape != shape or np.isnan(arrays[name]).any():
        raise ValueError(f"its array {name} has the wrong shape or holds NaN")
    return np.array(arrays[name], float, order="C")


def contents(model: Fitted) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    problem, calibration = model.problem, model.calibration
    header, arrays = lift_contents(model.lift)
    header |= {
        "columns": HEADER.encode(model.columns),
        "period": model.period and {"length": float(model.period.length), "in_seconds": model.period.in_seconds},
        "horizon": int(problem.horizon),
        "hankel_columns": int(problem.gram.columns),
        "input_weight": float(problem.weights.input),
        "alpha_weight": float(problem.weights.alpha),
        "details": details_to_json(model.details),
    }
    arrays |= {
        "gram": problem.gram.matrix[np.tri(len(problem.gram.matrix), dtype=bool)],
        "bounds": model.bounds,
        "variance": calibration.variance,
        "usual_disagreement": calibration.usual_disagreement,
        "plausible": calibration.plausible,
        "upset_at": np.array(calibration.upset_at),
        **{f"scale_{role}": np.array(scale) for role, scale in model.scaling._asdict().items()},
        **{f"weight_{name}": getattr(problem.weights, name) for name in _WEIGHT_MATRICES},
        **{f"limit_{name}": limit for name, limit in calibration.limits._asdict().items()},
    }
    # What version 2 adds comes last and only where it is there, so that a model of version 1 keeps its fingerprint.
    readout = model.lift.readout if model.lift.readout.outputs else None
    for prefix, part in (
        ("readout", readout),
        ("doubts", calibration.doubts),
        ("drift", calibration.drift),
        ("cycles", calibration.cycles),
        ("parity", calibration.parity),
        ("calm_slopes", calibration.calm_slopes),
        ("outage", calibration.outage),
    ):
        arrays |= {} if part is None else _members(prefix, part)
    return header, arrays


def _members(prefix: str, part: Any) -> dict[str, np.ndarray]:
    if not isinstance(part, tuple):
        return {prefix: np.asarray(part)}
    fields = zip(part._fields, part, strict=True)  # type: ignore[attr-defined]
    return {key: array for name, value in fields for key, array in _members(f"{prefix}_{name}", value).items()}


def _readout_of(arrays: dict[str, np.ndarray], channels: int, states: int) -> Readout:
    if "readout_bias" not in arrays:
        return no_readout()
    lags, *filters = (arrays[f"readout_bank_{name}"] for name in Bank._fields)
    bank = Bank(int(lags), *(np.array(array, float, order="C") for array in filters))
    empty = no_readout()._asdict()
    parts = (np.array(arrays[f"readout_{name}"], empty[name].dtype, order="C") for name in Readout._fields[1:])
    readout = Readout(bank, *parts)
    readout.check(channels)
    if readout.outputs != states:
        raise ValueError("its readout does not fit its states")
    return readout


def _doubts_of(arrays: dict[str, np.ndarray], sensors: int, channels: int, states: int) -> VarianceInflation | None:
    if "doubts_after_start" not in arrays:
        return None
    starts, lost, unsampled = (len(arrays[f"doubts_{name}"]) for name in ("after_start", "sensor_lost", "unsampled"))
    shapes = ((starts, states), (lost and sensors, states), (sensors,), (unsampled, channels + 1), (states,))
    return VarianceInflation(
        *(_checked(arrays, f"doubts_{n}", *shape) for n, shape in zip(VarianceInflation._fields, shapes, strict=True))
    )


def _drift_of(arrays: dict[str, np.ndarray], channels: int, states: int) -> BiasModel | None:
    if "drift_spans" not in arrays:
        return None
    directions = len(arrays["drift_directions"])
    features = max(len(arrays["drift_spans"]), directions + 4)
    shapes = ((features,), (features, states), (directions, channels), (states,), (states,), (states, states))
    return BiasModel(
        *(_checked(arrays, f"drift_{n}", *shape) for n, shape in zip(BiasModel._fields, shapes, strict=True))
    )


def _parity_of(arrays: dict[str, np.ndarray], sensors: int, inputs: int, states: int) -> Parity | None:
    if "parity_weights" not in arrays:
        return None
    n = sensors + inputs
    residuals = n + sensors * (len(arrays["parity_weights"]) > n)
    shapes = (
        (3, n),
        (residuals, 1 + residuals + inputs),
        (residuals, residuals),
        (n,),
        (n,),
        (n,),
        (n,),
        (2 * n, states),
    )
    bends, weights, *rest = (
        _checked(arrays, f"parity_{name}", *shape) for name, shape in zip(Parity._fields, shapes, strict=True)
    )
    return Parity(bends, weights.astype(np.float32), *rest)


def fingerprint(model: Fitted) -> str:
    """Equal for models that estimate alike, whatever their provenance. State files and the registry hold it."""
    header, arrays = contents(model)
    digest = hashlib.sha256(repr({key: value for key, value in header.items() if key != "details"}).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def write_model(model: Fitted, path: str | os.PathLike[str]) -> None:
    write_archive(path, KIND, VERSION, *contents(model))


def read_model(path: str | os.PathLike[str]) -> Fitted:
    header, arrays = read_archive(path, KIND, VERSION)
    try:
        return model_of(header, arrays)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise damaged(path, KIND, error) from None


def model_of(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fitted:
    """Every shape is checked here, since compiled code checks none."""
    array = partial(_checked, arrays)
    columns = HEADER.decode(Columns, header["columns"])
    n_u, n_y, n_x = len(columns.inputs), len(columns.sensors), len(columns.states)
    lift = replace(lift_of(header, arrays, columns), readout=_readout_of(arrays, n_y + n_u, n_x))
    n_z = lift.reconstruction.shape[1]
    layout, horizon = (
        Layout(n_y, n_z, n_u, lift.scheduler.outputs * (n_u if lift.kronecker else 1) + lift.readout.outputs),
        int(header["horizon"]),
    )
    check_horizon(horizon, layout)

    height = layout.height(horizon)
    lower_half = np.zeros((height, height))
    lower_half[np.tri(height, dtype=bool)] = array("gram", height * (height + 1) // 2)
    gram = Gram(lower_half + np.tril(lower_half, -1).T, int(header["hankel_columns"]), layout, horizon)
    guess, prior, state, sensor = (
        array(f"weight_{name}", n, n) for name, n in zip(_WEIGHT_MATRICES, (n_z, n_z, n_z, n_y), strict=True)
    )
    weights = Weights(guess, prior, state, sensor, float(header["input_weight"]), float(header["alpha_weight"]))
    scaling = Scaling(*(Scale(*array(f"scale_{role}", 2, len(getattr(columns, role)))) for role in Scaling._fields))
    bounds = array("bounds", 2, n_x)
    lower, upper = scaling.states.apply(bounds)
    limits = Limits(*(array(f"limit_{name}", n_y + n_u * (name in ("low", "high"))) for name in Limits._fields))
    return Fitted(
        columns,
        HEADER.decode(Period | None, header["period"]),
        scaling,
        bounds,
        lift,
        CondensedWindows(Problem(gram, weights, lift.reconstruction, lower, upper, lift.readout.outputs)),
        Calibration(
            array("variance", n_x),
            array("usual_disagreement", n_y),
            array("plausible", 2, n_z),
            float(array("upset_at")),
            limits,
            _doubts_of(arrays, n_y, n_y + n_u, n_x),
            _drift_of(arrays, n_y + n_u, n_x),
            array("cycles", n_y).clip(1, 2**31).astype(np.int64) if "cycles" in arrays else None,
            _parity_of(arrays, n_y, n_u, n_x),
            array("calm_slopes", n_x) if "calm_slopes" in arrays else None,
            Outage(array("outage_variances", 3, n_x), array("outage_usual", 2)) if "outage_usual" in arrays else None,
        ),
        details_from_json(header["details"]),
    )
