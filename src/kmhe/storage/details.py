"""The stored keys of all that a model file and a pipeline record hold as JSON."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kmhe.mhe.tuning import NoiseVariances, PaperWeights, Tuning
from kmhe.online.details import Details, Detectability, Mode, Validation
from kmhe.online.faults.levels import Level
from kmhe.online.provenance import LabMarks, Provenance
from kmhe.records.record import Columns, Period
from kmhe.storage.keys import JsonCodec
from kmhe.tables.lab_schema import LabSchema
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import Angle, Conventions, Counter, Grid, Schema

HEADER = JsonCodec(
    {
        Columns: {"inputs": "inputs", "sensors": "sensors", "states": "states", "time": "time"},
        Period: {"length": "length", "in_seconds": "in_seconds"},
        Details: {
            "method": "method",
            "tuning": "tuning",
            "validation": "validation",
            "detectability": "detectability",
            "tried": "tried",
            "notes": "notes",
            "provenance": "provenance",
            "reading": "reading",
            "levels": "levels",
            "tracks_lost_sensors": "tracks_lost_sensors",
        },
        Level: {"low": "low", "high": "high", "largest_step": "largest_step", "patience": "patience"},
        PaperWeights: {
            "horizon": "horizon",
            "lambda_z": "lambda_z",
            "lambda_alpha": "lambda_alpha",
            "noise_bounds": "noise_bounds",
            "p": "p",
            "q": "q",
            "r": "r",
        },
        NoiseVariances: {
            "horizon": "horizon",
            "guess": "guess",
            "prior": "prior",
            "state": "state",
            "sensor": "sensor",
            "input": "input",
        },
        Validation: {
            "armse": "armse",
            "rmse": "rmse",
            "rmse_of_mean": "rmse_of_mean",
            "rmse_of_last": "rmse_of_last",
            "std_includes_lab_noise": "std_includes_lab_noise",
        },
        Detectability: {
            "hidden_states": "hidden_states",
            "lasting_modes": "lasting_modes",
            "unseen_modes": "unseen_modes",
        },
        Mode: {"rate": "rate", "mostly": "mostly"},
        Provenance: {
            "kmhe": "kmhe",
            "rows": "rows",
            "episodes": "episodes",
            "data_sha256": "data_sha256",
            "data_files": "data_files",
            "training": "training",
            "lift_sha256": "lift_sha256",
            "training_seconds": "training_seconds",
            "mlflow_run": "mlflow_run",
            "git_commit": "git_commit",
            "lab_marks": "lab_marks",
            "last_lab_time": "last_lab_time",
        },
        LabMarks: {"stride": "stride", "hashes": "hashes"},
        ReadingOptions: {
            "missing": "missing",
            "where": "where",
            "batch": "batch",
            "zone": "zone",
            "long": "long",
            "good": "good",
            "on_change": "on_change",
            "lab_time": "lab_time",
            "lab_values": "lab_values",
            "composite": "composite",
            "dates": "dates",
            "grid": "grid",
            "unit": "unit",
            "rename": "rename",
            "angle": "angle",
            "counter": "counter",
            "keep": "keep",
            "lab_shift": "lab_shift",
            "not_detected": "not_detected",
            "compressed": "compressed",
            "longest_still": "longest_still",
            "units": "units",
            "schema": "schema",
        },
        Schema: {
            "readings": "readings",
            "lab_tables": "lab_tables",
            "overruled_units": "overruled_units",
            "grid": "grid",
            "labs": "labs",
            "angles": "angles",
            "counters": "counters",
            "error_codes": "error_codes",
            "switches": "switches",
        },
        Conventions: {"dates": "dates", "quality": "quality", "decimal_mark": "decimal_mark"},
        Grid: {"kind": "kind", "comes_apart": "comes_apart", "scattered": "is_scattered"},
        Angle: {"turn": "turn", "lowest": "lowest"},
        Counter: {"restarts_from_zero": "restarts_from_zero"},
        LabSchema: {
            "counts": "counts",
            "kinds": "kinds",
            "beside_readings": "beside_readings",
            "fill_distance": "fill_distance",
            "longest_repeat": "longest_repeat",
            "not_detected": "not_detected",
            "lowest": "lowest",
            "highest": "highest",
            "replicate_range": "replicate_range",
            "required_labels": "required_labels",
            "usual_labels": "usual_labels",
        },
    }
)
# The keys that version 3 of the model file adds. A model that sets none of them is saved as version 2, as it was read.
_NEW_DETAILS = ("levels", "tracks_lost_sensors")
_NEW_READING = ("dates", "grid", "unit", "rename", "angle", "counter", "keep", "lab_shift", "not_detected", "schema")
_NEW_PROVENANCE = ("last_lab_time",)
_TUNING_FORMS: dict[str, type] = {"PaperWeights": PaperWeights, "Slacks": NoiseVariances}


def tuning_to_json(tuning: Tuning) -> dict[str, Any]:
    (form,) = (name for name, kind in _TUNING_FORMS.items() if type(tuning) is kind)
    return {"form": form, **HEADER.encode(tuning)}


def details_to_json(details: Details) -> dict[str, Any]:
    stored = HEADER.encode(details) | {"tuning": tuning_to_json(details.tuning)}
    stored["reading"] = _without_unset(stored["reading"], _NEW_READING)
    stored["provenance"] = _without_unset(stored["provenance"], _NEW_PROVENANCE)
    return _without_unset(stored, _NEW_DETAILS)


def needs_version_3(stored: Mapping[str, Any]) -> bool:
    """Of what `details_to_json` gives."""
    places = [(stored, _NEW_DETAILS), (stored["reading"], _NEW_READING), (stored["provenance"], _NEW_PROVENANCE)]
    return any(key in place for place, keys in places for key in keys)


def _without_unset(stored: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in stored.items() if value or key not in keys}


def details_from_json(stored: Mapping[str, Any]) -> Details:
    details = HEADER.decode(Details, _migrated(stored))
    form = _TUNING_FORMS[stored["tuning"]["form"]]
    return replace(details, tuning=HEADER.decode(form, stored["tuning"]))


def _migrated(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 kept the markers of missing values at the top, and each record's hash under a key of its own."""
    provenance = dict(stored.get("provenance", {}))
    hashes = {key[5:]: value for key, value in provenance.items() if key.startswith("data_") and key != "data_sha256"}
    reading = {"missing": stored.get("missing", ())}
    return {"reading": reading, **stored, "provenance": {"data_files": hashes} | provenance}
