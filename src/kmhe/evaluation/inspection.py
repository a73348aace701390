"""A model in words, for `kmhe inspect` and the end of `kmhe fit`."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from kmhe.errors import KmheError
from kmhe.evaluation.diagnostics import RANK_TOLERANCE, error_decay, excitation
from kmhe.evaluation.verdicts import errors_in
from kmhe.online.details import Detectability, Validation
from kmhe.online.fitted import Fitted
from kmhe.records.timeline import spoken
from kmhe.storage.details import tuning_to_json
from kmhe.storage.model_file import fingerprint


def _item(label: str, text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=f"  {label:<18}", subsequent_indent=" " * 20, break_on_hyphens=False)


def _names(names: Sequence[str]) -> str:
    return ", ".join(names) or "none"


def _title(model: Fitted) -> str:
    layout = model.layout
    sizes = f"horizon {model.problem.horizon}, {layout.z} lifted states, {layout.v} scheduled inputs"
    return f"Method {model.details.method}: {sizes}"


def _validation(model: Fitted) -> Validation:
    if model.details.validation is None:
        raise KmheError("This model has not been validated. Make one with `kmhe fit`.")
    return model.details.validation


def _errors(model: Fitted) -> list[str]:
    validation, width = _validation(model), max(map(len, (*model.columns.states, "state")))
    columns = {"RMSE": validation.rmse, "of the mean": validation.rmse_of_mean}
    columns |= {"of the last lab value": validation.rmse_of_last} if validation.rmse_of_last else {}
    lines = [
        f"Held-out validation error against the lab values, in each state's units (ARMSE {validation.armse:.4g})",
        f"  {'state':<{width}}" + "".join(f"  {title:>10}" for title in columns),
    ]
    for name in model.columns.states:
        cells = (
            ("no value" if errors[name] is None else f"{errors[name]:.4g}", title) for title, errors in columns.items()
        )
        lines.append(f"  {name:<{width}}" + "".join(f"  {cell:>{max(len(title), 10)}}" for cell, title in cells))
    return lines


def _poorly_estimated(model: Fitted) -> list[str]:
    return [name for name, errors in errors_in(_validation(model)).items() if errors.is_poor]


def _notes(model: Fitted) -> list[str]:
    return [f"Note: {note}" for note in model.details.notes]


def _warnings(model: Fitted) -> list[str]:
    poor = _poorly_estimated(model)
    behind = [name for name, errors in errors_in(_validation(model)).items() if errors.is_behind_last]
    verdicts = (
        (poor, f"Warning: the sensors add next to nothing for {_names(poor)}: hardly better than predicting the mean."),
        (
            behind,
            f"Note: for {_names(behind)}, holding the last lab value does better than the sensors alone. "
            "Give the lab's results when estimating, with --labs, to use both.",
        ),
    )
    return [text for names, text in verdicts if names]


def fit_summary(model: Fitted) -> str:
    return "\n".join([_title(model), *_notes(model), *_warnings(model), *_errors(model)])


def _drift_limits(model: Fitted) -> str:
    parity, sensors = model.calibration.parity, model.columns.sensors
    if parity is None:
        return "this model names a drift but goes on using the sensor. Fit it again to have that checked."
    sizes = (parity.named_at * parity.unit)[: len(sensors)] * model.scaling.sensors.std
    groups: dict[str, list[str]] = {"distrusted from an offset of": [], "only named, from": [], "not checked:": []}
    distrusted, named, unchecked = groups.values()
    for name, size, is_vouched in zip(sensors, sizes, parity.vouched, strict=False):
        if np.isfinite(size):
            (distrusted if is_vouched else named).append(f"{size:.2g} in {name}")
        else:
            unchecked.append(name)
    return "; ".join(f"{title} {_names(items)}" for title, items in groups.items() if items) + "."


def _checks(model: Fitted) -> list[str]:
    problem, found = model.problem, model.details.detectability or Detectability((), 0, ())
    inputs, stack, decay = (
        excitation(problem, with_state=False),
        excitation(problem, with_state=True),
        error_decay(problem),
    )
    ranks = (
        f"inputs have rank {inputs.found} of the {inputs.needed} that the theory needs; with the lifted state, "
        f"{stack.found} of {stack.needed} (tolerance {RANK_TOLERANCE:g})."
    )
    if stack.found < stack.needed:
        ranks += " Some combinations never varied, and estimates are less sure when they do."
    unseen = [f"a mode with rate {mode.rate:.3f}, mostly {mode.mostly}" for mode in found.unseen_modes]
    detectable = f"detectable: the sensors see every lasting mode ({found.lasting_modes} found)."
    return [
        _item("excitation", ranks),
        _item("detectability", f"NOT detectable: the sensors miss {'; '.join(unseen)}." if unseen else detectable),
        _item("error recursion", f"{'stable' if decay < 1 else 'NOT stable'}: spectral radius {decay:.4f} per step."),
        _item("hidden states", f"{_names(found.hidden_states)} (those that the sensors cannot reveal)"),
        _item("poorly estimated", f"{_names(_poorly_estimated(model))} (those hardly better than the mean)"),
        *([_item("drifting sensors", _drift_limits(model))] if model.columns.sensors else []),
    ]


def _bounds(model: Fitted) -> str:
    states = model.columns.states
    by_span: dict[str, list[str]] = {}
    for name, (low, high) in zip(states, model.bounds.T, strict=True):
        if np.isfinite(low) or np.isfinite(high):
            by_span.setdefault(f"{low:g} to {high:g}", []).append(name)
    return "; ".join(
        f"{span} for {'all states' if len(names) == len(states) else _names(names)}" for span, names in by_span.items()
    )


def _provenance(model: Fitted) -> list[str]:
    facts = (
        asdict(model.details.provenance)
        | {
            "lab_marks": None,  # hashes, which tell a reader nothing
            "hankel_columns": model.problem.gram.columns,
            "weights": tuning_to_json(model.details.tuning),
            "fingerprint": fingerprint(model)[:16],
            "tried": model.details.tried,
        }
    )
    return [
        _item(key.replace("_", " "), value if isinstance(value, str) else json.dumps(value))
        for key, value in facts.items()
        if value
    ]


def describe(model: Fitted) -> str:
    return "\n".join(
        [
            _title(model),
            "\nColumns",
            *(_item(role, _names(getattr(model.columns, role))) for role in ("time", "inputs", "sensors", "states")),
            _item("sampling period", spoken(model.period) if model.period else "one row"),
            _item("bounds", _bounds(model) or "none"),
            "\nProvenance",
            *_provenance(model),
            "",
            *_errors(model),
            f"Intervals that include the lab's noise: {_names(_validation(model).std_includes_lab_noise)}.",
            "\nChecks from the data",
            *_checks(model),
            *_notes(model),
        ]
    )
