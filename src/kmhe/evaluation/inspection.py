"""A model in words, for `kmhe inspect` and the end of `kmhe fit`."""

import json
import textwrap
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kmhe.errors import KmheError
from kmhe.evaluation.diagnostics import error_decay, excitation
from kmhe.evaluation.schema_text import describe_schema
from kmhe.evaluation.settings import SETTINGS
from kmhe.evaluation.verdicts import errors_by_state, what_it_reads
from kmhe.mhe.problem import Problem
from kmhe.online.details import Detectability, Validation
from kmhe.online.fitted import Fitted
from kmhe.records.periods import format_period
from kmhe.storage.details import HEADER, tuning_to_json
from kmhe.storage.model_file import fingerprint


def fit_summary(model: Fitted) -> str:
    """What `kmhe fit` prints."""
    table = _error_table(model)
    return "\n".join([_title(model), *_conversions(model), *_notes(model), *_warnings(model), *table])


def describe(model: Fitted) -> str:
    """What `kmhe inspect` prints."""
    columns = model.signals
    lines = [
        _title(model),
        "\nColumns",
        _item("time", _join(columns.time)),
        _item("inputs", _join(columns.inputs)),
        _item("sensors", _join(columns.sensors)),
        _item("states", _join(columns.states)),
        *_conversions(model),
        _item("sampling period", format_period(model.period) if model.period else "one row"),
        _item("bounds", _bounds(model)),
        "\nHow tables are read (and the option that overrides it)",
        *_schema(model),
        "\nProvenance",
        *_provenance(model),
        "",
        *_error_table(model),
        f"Intervals that include the lab's noise: {_join(_validation(model).std_includes_lab_noise)}.",
        "\nChecks from the data",
        *_checks(model),
        *_notes(model),
    ]
    return "\n".join(lines)


def _item(label: str, text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=f"  {label:<18}", subsequent_indent=" " * 20, break_on_hyphens=False)


def _join(names: Sequence[str]) -> str:
    return ", ".join(names) or "none"


def _title(model: Fitted) -> str:
    layout = model.layout
    sizes = f"horizon {model.problem.horizon}, {layout.z} lifted states, {layout.v} scheduled inputs"
    return f"Method {model.details.method}: {sizes}"


def _schema(model: Fitted) -> list[str]:
    decisions = describe_schema(model.details.reading)
    if not decisions:
        return ["  This model has no schema, and guesses from each table. Fit it again to give it one."]
    return [_item(f"{each.subject} ", f"{each.choice} ({each.option})") for each in decisions]


def _notes(model: Fitted) -> list[str]:
    return [f"Note: {note}" for note in model.details.notes]


def _conversions(model: Fitted) -> list[str]:
    conversions = model.conversions
    angles = []
    for name, angle in conversions.angles.items():
        unit = "degrees" if angle.turn == 360 else "radians"
        if angle.lowest is None:
            angles.append(f"{name}, in {unit}, as its sine and cosine")
        else:
            angles.append(f"{name}, in {unit}, read from {angle.lowest:.3g} to {angle.lowest + angle.turn:.3g}")
    counters = [f"{name}, as its increase per period" for name in conversions.counters]
    return [_item(label, "; ".join(texts)) for label, texts in (("angles", angles), ("counters", counters)) if texts]


def _bounds(model: Fitted) -> str:
    states = model.columns.states
    names_by_range = defaultdict(list)
    for name, (low, high) in zip(states, model.bounds.T, strict=True):
        if np.isfinite(low) or np.isfinite(high):
            names_by_range[f"{low:g} to {high:g}"].append(name)
    parts = [
        f"{bounds} for {'all states' if len(names) == len(states) else _join(names)}"
        for bounds, names in names_by_range.items()
    ]
    return "; ".join(parts) or "none"


def _provenance(model: Fitted) -> list[str]:
    facts = HEADER.encode(model.details.provenance)
    del facts["lab_marks"]  # hashes, which tell a reader nothing
    facts["hankel_columns"] = model.problem.gram.columns
    facts["weights"] = tuning_to_json(model.details.tuning)
    facts["fingerprint"] = fingerprint(model)[:16]
    facts["tried"] = model.details.tried
    return [
        _item(key.replace("_", " "), value if isinstance(value, str) else json.dumps(value))
        for key, value in facts.items()
        if value
    ]


def _validation(model: Fitted) -> Validation:
    if model.details.validation is None:
        raise KmheError("This model has not been validated. Make one with `kmhe fit`.")
    return model.details.validation


def _error_table(model: Fitted) -> list[str]:
    validation = _validation(model)
    states = model.columns.states
    columns = {"RMSE": validation.rmse, "of the mean": validation.rmse_of_mean}
    if validation.rmse_of_last:
        columns["of the last lab value"] = validation.rmse_of_last

    name_width = max(map(len, ("state", *states)))
    lines = [f"  {name:<{name_width}}" for name in ("state", *states)]
    for heading, errors in columns.items():
        cells = ["no value" if errors[name] is None else f"{errors[name]:.4g}" for name in states]
        width = max(len(heading), 10)
        lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, [heading, *cells], strict=True)]
    title = f"Held-out validation error against the lab values, in each state's units (ARMSE {validation.armse:.4g})"
    return [title, *lines]


def _poorly_estimated(model: Fitted) -> list[str]:
    return [name for name, errors in errors_by_state(model).items() if errors.is_poor]


def _poorly_estimated_text(model: Fitted) -> str:
    reasons = {}
    for name, errors in errors_by_state(model).items():
        if errors.rmse is None:
            reasons[name] = "has no held-out lab value"
        elif errors.is_constant and not errors.is_poor:
            reasons[name] = "does not vary"
    unjudged = "; ".join(f"{name} {reason}" for name, reason in reasons.items())
    if len(reasons) == len(model.columns.states):
        return f"cannot be told: {unjudged}."
    text = f"{_join(_poorly_estimated(model))} (those hardly better than the mean)"
    return f"{text}. Not judged: {unjudged}." if reasons else text


def _warnings(model: Fitted) -> list[str]:
    poor = _poorly_estimated(model)
    behind_last = [name for name, errors in errors_by_state(model).items() if errors.is_behind_last]
    signals = what_it_reads(model)
    warnings = []
    if poor:
        warnings.append(
            f"Warning: the {signals} add next to nothing for {_join(poor)}: hardly better than predicting the mean."
        )
    if behind_last:
        warnings.append(
            f"Note: for {_join(behind_last)}, holding the last lab value does better than the {signals} alone. "
            "Give the lab's results when estimating, with --labs, to use both."
        )
    return warnings


def _checks(model: Fitted) -> list[str]:
    detectability = model.details.detectability or Detectability((), 0, ())
    hidden = f"{_join(detectability.hidden_states)} (those that the sensors cannot reveal)"
    decay = error_decay(model.problem)
    lines = [
        _item("excitation", _excitation_text(model.problem)),
        _item("detectability", _detectability_text(detectability, bool(model.columns.sensors))),
        _item("error recursion", f"{'stable' if decay < 1 else 'NOT stable'}: spectral radius {decay:.4f} per step."),
        _item("hidden states", hidden if model.columns.sensors else "all, since there are no sensors."),
        _item("poorly estimated", _poorly_estimated_text(model)),
    ]
    if model.columns.sensors:
        lines.append(_item("drifting sensors", _drift_thresholds_text(model)))
    lines.append(_item("self-calibration", _self_calibration_text(model)))
    return lines


def _self_calibration_text(model: Fitted) -> str:
    instruments = model.calibration.instruments
    if instruments is None:
        return "none: it assumes that its instruments are exact."
    channels = np.array((*model.columns.sensors, *model.columns.inputs))
    checked = channels[instruments.has_redundancy > 0].tolist()
    action = "estimated and taken off" if instruments.corrects else "estimated, but not taken off"
    return f"the instruments' errors are {action}. Checked by other signals: {_join(checked)}."


def _excitation_text(problem: Problem) -> str:
    layout = problem.gram.layout
    if not layout.u:
        return "does not apply, since there are no inputs."
    others = "the scheduled inputs and the lifted state" if layout.v else "the lifted state"
    of_inputs = excitation(problem, with_state=False)
    with_state = excitation(problem, with_state=True)
    text = (
        f"inputs have rank {of_inputs.found} of the {of_inputs.needed} that the theory needs; with {others}, "
        f"{with_state.found} of {with_state.needed} (tolerance {SETTINGS.rank_tolerance:g})."
    )
    if with_state.found < with_state.needed:
        text += " Some combinations never varied, and estimates are less sure when they do."
    return text


def _detectability_text(detectability: Detectability, has_sensors: bool) -> str:
    modes = [f"a mode with rate {mode.rate:.3f}, mostly {mode.mostly}" for mode in detectability.unseen_modes]
    if modes:
        return f"NOT detectable: {'the sensors miss' if has_sensors else 'no sensor shows'} {'; '.join(modes)}."
    if not detectability.lasting_modes:
        return "detectable: every mode fades by itself."
    return f"detectable: the sensors see every lasting mode ({detectability.lasting_modes} found)."


def _drift_thresholds_text(model: Fitted) -> str:
    """For each sensor, the offset in its units that raises a drift alarm, and what the alarm leads to."""
    parity = model.calibration.parity
    if parity is None:
        return "this model flags a drifting sensor but still uses it. Fit it again to change that."
    sensors = model.columns.sensors
    thresholds = (parity.alarm_threshold * parity.residual_scale)[: len(sensors)] * model.scaling.sensors.std
    distrusted = []
    only_named = []
    unchecked = []
    for name, threshold, has_redundancy in zip(sensors, thresholds, parity.has_redundancy, strict=False):
        if not np.isfinite(threshold):
            unchecked.append(name)
        elif has_redundancy:
            distrusted.append(f"{threshold:.2g} in {name}")
        else:
            only_named.append(f"{threshold:.2g} in {name}")
    groups = {"distrusted from an offset of": distrusted, "only named, from": only_named, "not checked:": unchecked}
    return "; ".join(f"{title} {_join(items)}" for title, items in groups.items() if items) + "."
