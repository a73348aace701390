"""The model file, format version 4. docs/reference/formats.md describes it.

The tables give each array's stored key, the field that it fills, and its shape. Reading checks every shape, since
compiled code checks none. The fingerprint depends on the order of the arrays and of the header: add only at the end.
"""

import hashlib
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.bank import Bank
from kmhe.mhe.condensing import CondensedWindows
from kmhe.mhe.fallback import Fallback
from kmhe.mhe.forest import Forest
from kmhe.mhe.hankel import Gram, Layout, check_horizon
from kmhe.mhe.lift import Lift
from kmhe.mhe.narx import Narx
from kmhe.mhe.network import Network
from kmhe.mhe.problem import Problem, Weights
from kmhe.mhe.readout import Readout, no_readout
from kmhe.online.bias.correction import BiasModel
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity
from kmhe.online.fitted import Calibration, Fitted
from kmhe.online.instruments.model import InstrumentModel
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage
from kmhe.online.uncertainty.skew import NO_SKEW, Skew
from kmhe.records.record import Columns, Period, Scale, Scaling
from kmhe.storage.archive import NONSENSE, damaged, read_archive, write_archive
from kmhe.storage.details import HEADER, details_from_json, details_to_json, needs_version_3
from kmhe.storage.members import ANY, ArrayReader, Member, Table, to_arrays
from kmhe.storage.model_checks import check_model

KIND = "model"
VERSION = 4

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

_RECONSTRUCTION = Member("reconstruction", "reconstruction", ("states", "lifted"))
_LIFTER = (
    Member("lifter_weights", "weights", None, np.float32),
    Member("lifter_layers", "layers", None, np.int64),
    Member("lifter_limit", "limit", ()),
)
_SCHEDULER = (
    Member("scheduler_weights", "weights", None, np.float32),
    Member("scheduler_layers", "layers", None, np.int64),
    Member("scheduler_limit", "limit", ()),
)
_GRAM = Member("gram", "matrix", ("triangle",))
_BOUNDS = Member("bounds", "bounds", (2, "states"))
_CALIBRATION = (
    Member("variance", "variance", ("states",)),
    Member("usual_disagreement", "usual_loo_residual", ("sensors",)),
    Member("plausible", "lifted_range", (2, "lifted")),
    Member("upset_at", "upset_threshold", ()),
)
_SCALING = (
    Member("scale_inputs", "inputs", (2, "inputs")),
    Member("scale_sensors", "sensors", (2, "sensors")),
    Member("scale_states", "states", (2, "states")),
)
_WEIGHTS = (
    Member("weight_guess", "guess", ("lifted", "lifted")),
    Member("weight_prior", "prior", ("lifted", "lifted")),
    Member("weight_state", "state", ("lifted", "lifted")),
    Member("weight_sensor", "sensor", ("sensors", "sensors")),
)
_LIMITS = (
    Member("limit_low", "low", ("channels",)),
    Member("limit_high", "high", ("channels",)),
    Member("limit_spike", "spike", ("sensors",)),
    Member("limit_drift", "drift", ("sensors",)),
    Member("limit_stuck", "stuck", ("sensors",)),
)

# Version 2 adds the rest. Each part is stored only if the model has it, so a model of version 1 keeps its fingerprint.
_BANK = (
    Member("readout_bank_lags", "lags", (), np.int64),
    Member("readout_bank_rates", "rates", None),
    Member("readout_bank_start", "start", None),
    Member("readout_bank_transition", "transition", None),
    Member("readout_bank_precision", "precision", None),
    Member("readout_bank_limits", "limits", None),
)
_READOUT = (
    Member("readout_used", "used", None, np.int64),
    Member("readout_scale", "scale", None),
    Member("readout_weights", "weights", None, np.float32),
    Member("readout_bias", "bias", None),
    Member("readout_centres", "centres", None),
    Member("readout_amplitudes", "amplitudes", None),
    Member("readout_targets", "targets", None, np.int64),
)
_INFLATION = (
    Member("doubts_after_start", "after_start", (ANY, "states")),
    Member("doubts_sensor_lost", "sensor_lost", ("sensors_or_none", "states")),
    Member("doubts_usual_absence", "usual_missing_share", ("sensors",)),
    Member("doubts_unsampled", "unsampled", (ANY, "channels + 1")),
    Member("doubts_per_distance", "per_distance", ("states",)),
)
_BIAS = (
    Member("drift_spans", "time_constants", ("features",)),
    Member("drift_variances", "variances", ("features", "states")),
    Member("drift_directions", "directions", (ANY, "channels")),
    Member("drift_noise", "noise", ("states",)),
    Member("drift_own_noise", "estimate_noise", ("states",)),
    Member("drift_correlation", "correlation", ("states", "states")),
)
_CYCLES = Member("cycles", "cycles", ("sensors",))
_PARITY = (
    Member("parity_bends", "power_transform", (3, "channels")),
    Member("parity_weights", "weights", ("residuals", "features"), np.float32),
    Member("parity_overlap", "residual_correlation", ("residuals", "residuals")),
    Member("parity_unit", "residual_scale", ("channels",)),
    Member("parity_named_at", "alarm_threshold", ("channels",)),
    Member("parity_vouched", "has_redundancy", ("channels",)),
    Member("parity_left_out_at", "exclusion_threshold", ("channels",)),
    Member("parity_effect", "error_per_offset", ("2 · channels", "states")),
)
_CALM_SLOPES = Member("calm_slopes", "calm_slopes", ("states",))
_OUTAGE = (
    Member("outage_variances", "variances", (3, "states")),
    Member("outage_usual", "usual_missing_share", (2,)),
)

# Version 4 adds these.
_REWIND = Member("rewind", "rewind", ("lifted", "channels"))
_INSTRUMENTS = (
    Member("instrument_scale", "scale", (2, "channels")),
    Member("instrument_levels", "levels", ("channels",)),
    Member("instrument_is_gain", "is_gain", ("channels",)),
    Member("instrument_has_redundancy", "has_redundancy", ("channels",)),
    Member("instrument_pairs", "pairs", (ANY, 2), np.int64),
    Member("instrument_relations", "relations", ("2 · channels", "terms")),
    Member("instrument_jacobian", "jacobian", ("2 · channels", "channels")),
    Member("instrument_whitening", "whitening", (INSTRUMENTS.stages, "2 · channels", "6 · channels"), np.float32),
    Member("instrument_memory", "memory", ()),
    Member("instrument_sensitivity", "sensitivity", ("states", "channels")),
    Member("instrument_corrects", "corrects", (), np.bool_),
)
_SKEW = (Member("skew_shifts", "shifts", ("states",)), Member("skew_usual_levels", "usual_levels", ("states",)))
_RESTS = Member("limit_rests", "rests", (ANY, "sensors"))
_EXPONENTIALS = Member("readout_exponentials", "exponentials", (ANY, 3))
_NARX = (
    Member("narx_order", "order", (), np.int64),
    Member("narx_factors", "factors", ("monomials", 3), np.int64),
    Member("narx_weights", "weights", ("models", "monomials")),
    Member("narx_limits", "limits", ("models", 2)),
    Member("narx_shares", "shares", ("models",)),
    Member("narx_targets", "targets", ("models",), np.int64),
)
_FALLBACK = (
    Member("fallback_ranges", "ranges", (2, "filters")),
    Member("fallback_weights", "weights", ("filters", "states")),
    Member("fallback_caution", "caution", ("states",)),
)
_FOREST = (
    Member("forest_roots", "roots", ("trees",), np.int64),
    Member("forest_targets", "targets", ("trees",), np.int64),
    Member("forest_filters", "filters", ("nodes",), np.int32),
    Member("forest_right", "right", ("nodes",), np.int32),
    Member("forest_values", "values", ("nodes",), np.float32),
)


def write_model(model: Fitted, path: str | os.PathLike[str]) -> None:
    header, arrays = _model_contents(model)
    write_archive(path, KIND, _oldest_version(model, header), header, arrays)


def _oldest_version(model: Fitted, header: Header) -> int:
    """That holds the model whole, so that as many releases as possible can open it."""
    if any(owner is not None for _, owner in _parts_of_version_4(model)):
        return 4
    return 3 if needs_version_3(header["details"]) else 2


def read_model(path: str | os.PathLike[str]) -> Fitted:
    header, arrays = read_archive(path, KIND, VERSION)
    try:
        with np.errstate(all="ignore"):
            model = _model_of(header, arrays)
            check_model(model)
    except NONSENSE as error:
        raise damaged(path, KIND, error) from None
    return model


def fingerprint(model: Fitted) -> str:
    """Equal for models that estimate alike, whatever their details. State files and the registry hold it."""
    header, arrays = _model_contents(model)
    del header["details"]
    digest = hashlib.sha256(repr(header).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def lift_contents(lift: Lift) -> tuple[Header, Arrays]:
    """The lift without its readout. The pipeline also stores this on its own."""
    header = {"holds_state": lift.holds_state, "kronecker": lift.kronecker}
    arrays = to_arrays([_RECONSTRUCTION], lift) | to_arrays(_LIFTER, lift.lifter)
    return header, arrays | to_arrays(_SCHEDULER, lift.scheduler)


def _model_contents(model: Fitted) -> tuple[Header, Arrays]:
    problem = model.problem
    calibration = model.calibration
    period = None if model.period is None else replace(model.period, length=float(model.period.length))
    header, arrays = lift_contents(model.lift)
    header |= {
        "columns": HEADER.encode(model.columns),
        "period": HEADER.encode(period),
        "horizon": int(problem.horizon),
        "hankel_columns": int(problem.gram.columns),
        "input_weight": float(problem.weights.input),
        "alpha_weight": float(problem.weights.alpha),
        "details": details_to_json(model.details),
    }
    arrays[_GRAM.key] = problem.gram.matrix[np.tri(len(problem.gram.matrix), dtype=bool)]
    readout = model.lift.readout if model.lift.readout.outputs else None
    parts: list[tuple[Table, object]] = [
        ([_BOUNDS], model),
        (_CALIBRATION, calibration),
        (_SCALING, model.scaling),
        (_WEIGHTS, problem.weights),
        (_LIMITS, calibration.limits),
        (_BANK, None if readout is None else readout.bank),
        (_READOUT, readout),
        (_INFLATION, calibration.inflation),
        (_BIAS, calibration.bias),
        ([_CYCLES], calibration),
        (_PARITY, calibration.parity),
        ([_CALM_SLOPES], calibration),
        (_OUTAGE, calibration.outage),
        *_parts_of_version_4(model),
    ]
    for table, owner in parts:
        if owner is not None:
            arrays |= to_arrays(table, owner)
    return header, arrays


def _parts_of_version_4(model: Fitted) -> list[tuple[Table, object]]:
    """Each table with its owner, or with None if the model lacks that part."""
    calibration = model.calibration
    readout = model.lift.readout
    return [
        (_INSTRUMENTS, calibration.instruments),
        ([_REWIND], None if calibration.rewind is None else calibration),
        (_SKEW, calibration.skew if len(calibration.skew.shifts) else None),
        ([_RESTS], calibration.limits if len(calibration.limits.rests) else None),
        ([_EXPONENTIALS], readout if len(readout.exponentials) else None),
        (_NARX, readout.narx if len(readout.narx.targets) else None),
        (_FALLBACK, readout.fallback if len(readout.fallback.caution) else None),
        (_FOREST, readout.forest if len(readout.forest.roots) else None),
    ]


def lift_of(header: Header, arrays: Arrays, columns: Columns) -> Lift:
    """The inverse of `lift_contents`."""
    reader = ArrayReader(arrays, _sizes(columns))
    lifter = Network(**reader.fields(_LIFTER))
    lifter.check(len(columns.states))
    holds_state = _entry(header, "holds_state", bool)
    lifted = lifter.outputs + (len(columns.states) if holds_state else 0)
    scheduler = Network(**reader.fields(_SCHEDULER))
    scheduler.check(lifted + len(columns.inputs))
    return Lift(
        lifter=lifter,
        scheduler=scheduler,
        reconstruction=reader.with_sizes(lifted=lifted).read(_RECONSTRUCTION),
        holds_state=holds_state,
        kronecker=_entry(header, "kronecker", bool),
    )


def _model_of(header: Header, arrays: Arrays) -> Fitted:
    columns = HEADER.decode(Columns, header["columns"])
    lift = lift_of(header, arrays, columns)
    reader = ArrayReader(arrays, _sizes(columns)).with_sizes(lifted=lift.reconstruction.shape[1])
    lift = replace(lift, readout=_read_readout(reader))
    scales = {role: Scale(mean=mean, std=std) for role, (mean, std) in reader.fields(_SCALING).items()}
    scaling = Scaling(**scales)
    bounds = reader.read(_BOUNDS)
    return Fitted(
        columns=columns,
        period=HEADER.decode(Period | None, header["period"]),
        scaling=scaling,
        bounds=bounds,
        lift=lift,
        windows=CondensedWindows(_read_problem(header, reader, lift, scaling.states.apply(bounds))),
        calibration=_read_calibration(reader),
        details=details_from_json(header["details"]),
    )


def _entry(header: Header, key: str, kind: Any) -> Any:
    return HEADER.decode(kind, header[key], key)


def _sizes(columns: Columns) -> dict[str, int]:
    channels = len(columns.sensors) + len(columns.inputs)
    return {
        "inputs": len(columns.inputs),
        "sensors": len(columns.sensors),
        "states": len(columns.states),
        "channels": channels,
        "channels + 1": channels + 1,
        "2 · channels": 2 * channels,
        "6 · channels": 6 * channels,
    }


def _read_readout(reader: ArrayReader) -> Readout:
    if not reader.has(_READOUT):
        return no_readout()
    readout = Readout(bank=Bank(**reader.fields(_BANK)), **reader.fields(_READOUT))
    if reader.has([_EXPONENTIALS]):
        readout = readout._replace(exponentials=reader.read(_EXPONENTIALS))
    if reader.has(_NARX):
        sized = reader.with_sizes(models=reader.length("narx_targets"), monomials=reader.length("narx_factors"))
        readout = readout._replace(narx=Narx(**sized.fields(_NARX)))
    if reader.has(_FALLBACK):
        sized = reader.with_sizes(filters=math.prod(readout.bank.shape))
        readout = readout._replace(fallback=Fallback(**sized.fields(_FALLBACK)))
    if reader.has(_FOREST):
        sized = reader.with_sizes(trees=reader.length("forest_roots"), nodes=reader.length("forest_values"))
        readout = readout._replace(forest=Forest(**sized.fields(_FOREST)))
    readout.check(reader.sizes["channels"])
    if readout.outputs != reader.sizes["states"]:
        raise ValueError("its readout does not fit its states")
    return readout


def _read_problem(header: Header, reader: ArrayReader, lift: Lift, standardised_bounds: Array) -> Problem:
    sizes = reader.sizes
    scheduled = lift.scheduler.outputs * (sizes["inputs"] if lift.kronecker else 1)
    layout = Layout(y=sizes["sensors"], z=sizes["lifted"], u=sizes["inputs"], v=scheduled + lift.readout.outputs)
    horizon = _entry(header, "horizon", int)
    check_horizon(horizon, layout)

    height = layout.height(horizon)
    entries = reader.with_sizes(triangle=height * (height + 1) // 2).read(_GRAM)  # checked before any allocation
    triangle = np.zeros((height, height))
    triangle[np.tri(height, dtype=bool)] = entries
    symmetric = triangle + np.tril(triangle, -1).T
    gram = Gram(matrix=symmetric, columns=_entry(header, "hankel_columns", int), layout=layout, horizon=horizon)
    weights = Weights(
        **reader.fields(_WEIGHTS),
        input=float(_entry(header, "input_weight", float)),
        alpha=float(_entry(header, "alpha_weight", float)),
    )
    lower, upper = standardised_bounds
    return Problem(
        gram=gram,
        weights=weights,
        reconstruction=lift.reconstruction,
        lower=lower,
        upper=upper,
        late=lift.readout.outputs,
    )


def _read_calibration(reader: ArrayReader) -> Calibration:
    return Calibration(
        **reader.fields(_CALIBRATION),
        limits=Limits(**reader.fields((*_LIMITS, _RESTS) if reader.has([_RESTS]) else _LIMITS)),
        inflation=_read_inflation(reader) if reader.has(_INFLATION) else None,
        bias=_read_bias(reader) if reader.has(_BIAS) else None,
        cycles=reader.read(_CYCLES).clip(1, 2**31).astype(np.int64) if reader.has([_CYCLES]) else None,
        parity=_read_parity(reader) if reader.has(_PARITY) else None,
        calm_slopes=reader.read(_CALM_SLOPES) if reader.has([_CALM_SLOPES]) else None,
        outage=Outage(**reader.fields(_OUTAGE)) if reader.has(_OUTAGE) else None,
        instruments=_read_instruments(reader) if reader.has(_INSTRUMENTS) else None,
        rewind=reader.read(_REWIND) if reader.has([_REWIND]) else None,
        skew=Skew(**reader.fields(_SKEW)) if reader.has(_SKEW) else NO_SKEW,
    )


def _read_inflation(reader: ArrayReader) -> VarianceInflation:
    sensors_or_none = reader.sizes["sensors"] if reader.length("doubts_sensor_lost") else 0
    return VarianceInflation(**reader.with_sizes(sensors_or_none=sensors_or_none).fields(_INFLATION))


def _read_bias(reader: ArrayReader) -> BiasModel:
    fewest_features = reader.length("drift_directions") + 4  # with two offsets, the upset and the estimate
    features = max(reader.length("drift_spans"), fewest_features)
    return BiasModel(**reader.with_sizes(features=features).fields(_BIAS))


def _read_parity(reader: ArrayReader) -> Parity:
    residuals = reader.sizes["channels"]
    if reader.length("parity_weights") > residuals:  # Then the sensors' trends have residuals too.
        residuals += reader.sizes["sensors"]
    features = 1 + residuals + reader.sizes["inputs"]
    return Parity(**reader.with_sizes(residuals=residuals, features=features).fields(_PARITY))


def _read_instruments(reader: ArrayReader) -> InstrumentModel:
    terms = 1 + reader.sizes["2 · channels"] + reader.length("instrument_pairs")
    return InstrumentModel(**reader.with_sizes(terms=terms).fields(_INSTRUMENTS))
