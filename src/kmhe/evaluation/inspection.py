"""A model in words, for `kmhe inspect` and the end of `kmhe fit`."""

import json
import textwrap
from collections.abc import Sequence

import numpy as np

from kmhe.estimation.model import Model
from kmhe.evaluation.diagnostics import RANK_TOLERANCE, error_decay, excitation
from kmhe.records.timeline import spoken

_NO_BETTER_THAN_MEAN = 0.9


def _item(label: str, text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=f"  {label:<18}", subsequent_indent=" " * 20, break_on_hyphens=False)


def _names(names: Sequence[str]) -> str:
    return ", ".join(names) or "none"


def _title(model: Model) -> str:
    layout = model._problem.gram.layout
    sizes = f"horizon {model._problem.horizon}, {layout.z} lifted states, {layout.v} scheduled inputs"
    return f"Method {model._details['method']}: {sizes}"


def _errors(model: Model) -> list[str]:
    validation, width = model._details["validation"], max(map(len, (*model.states, "state")))
    lines = [
        f"Held-out validation error against the lab values, in each state's units (ARMSE {validation['armse']:.4g})",
        f"  {'state':<{width}}  {'RMSE':>10}  {'of the mean':>11}",
    ]
    for name in model.states:
        ours, mean = (
            "no value" if e is None else f"{e:.4g}"
            for e in (validation["rmse"][name], validation["rmse_of_mean"][name])
        )
        lines.append(f"  {name:<{width}}  {ours:>10}  {mean:>11}")
    return lines


def _poorly_estimated(model: Model) -> list[str]:
    ours, mean = (model._details["validation"][key] for key in ("rmse", "rmse_of_mean"))
    return [name for name in model.states if mean[name] and ours[name] > _NO_BETTER_THAN_MEAN * mean[name]]


def _notes(model: Model) -> list[str]:
    return [f"Note: {note}" for note in model._details.get("notes", ())]


def fit_summary(model: Model) -> str:
    poor = _poorly_estimated(model)
    warning = [f"Warning: hardly better than predicting the mean: {_names(poor)}."] if poor else []
    return "\n".join([_title(model), *_notes(model), *warning, *_errors(model)])


def _checks(model: Model) -> list[str]:
    problem, found = model._problem, model._details["detectability"]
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
    unseen = [f"a mode with rate {mode['rate']:.3f}, mostly {mode['mostly']}" for mode in found["unseen_modes"]]
    detectable = f"detectable: the sensors see every lasting mode ({found['lasting_modes']} found)."
    return [
        _item("excitation", ranks),
        _item("detectability", f"NOT detectable: the sensors miss {'; '.join(unseen)}." if unseen else detectable),
        _item("error recursion", f"{'stable' if decay < 1 else 'NOT stable'}: spectral radius {decay:.4f} per step."),
        _item("hidden states", f"{_names(found['hidden_states'])} (those that the sensors cannot reveal)"),
        _item("poorly estimated", f"{_names(_poorly_estimated(model))} (those hardly better than the mean)"),
    ]


def describe(model: Model) -> str:
    details, columns = model._details, model.columns
    bounds: dict[str, list[str]] = {}
    for name, (low, high) in zip(model.states, model._bounds.T, strict=True):
        if np.isfinite(low) or np.isfinite(high):
            bounds.setdefault(f"{low:g} to {high:g}", []).append(name)
    bounded = [
        f"{span} for {'all states' if len(names) == len(model.states) else _names(names)}"
        for span, names in bounds.items()
    ]
    provenance = details.get("provenance", {}) | {
        "hankel_columns": model._problem.gram.columns,
        "weights": details["tuning"],
    }
    provenance |= {"fingerprint": model._fingerprint[:16]} | ({"tried": details["tried"]} if "tried" in details else {})
    return "\n".join(
        [
            _title(model),
            "\nColumns",
            *(_item(role, _names(getattr(columns, role))) for role in ("time", "inputs", "sensors", "states")),
            _item("sampling period", spoken(model.period) if model.period else "one row"),
            _item("bounds", "; ".join(bounded) or "none"),
            "\nProvenance",
            *(
                _item(key.replace("_", " "), value if isinstance(value, str) else json.dumps(value))
                for key, value in provenance.items()
            ),
            "",
            *_errors(model),
            f"Intervals that include the lab's noise: {_names(details['validation']['std_includes_lab_noise'])}.",
            "\nChecks from the data",
            *_checks(model),
            *_notes(model),
        ]
    )
