"""What a report says of each state: a verdict in plain words, its figures, and the signals that it leans on."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from kmhe.evaluation.verdicts import Errors
from kmhe.report.axis import Axis
from kmhe.report.findings import FITTED_ON, Findings
from kmhe.report.sensor_worth import Worth
from kmhe.scoring import Z_95, state_errors

_FEWEST_VALUES = 10
_CLEARLY = 0.5  # of the mean's error
_LASTING_OFFSET = 0.5  # of the error
_LOW_COVERAGE = 0.85
_MOSTLY_ONE = 0.75  # of the squared errors, so that without it the error halves


class Grade(Enum):
    """Each is a label, and its colour's class in page.css."""

    GOOD = "Estimated well", "good"
    USEFUL = "Useful, but rough", "fair"
    BEHIND_LAST = "Last lab value is better", "weak"
    POOR = "Do not rely on it", "poor"
    CONSTANT = "Does not vary", "none"
    FEW_VALUES = "Too few lab values", "none"
    UNTESTED = "Not tested", "none"

    def __init__(self, label: str, tone: str) -> None:
        self.label, self.tone = label, tone


class Loss(NamedTuple):
    name: str
    is_input: bool
    rmse: float


class State(NamedTuple):
    name: str
    unit: str
    grade: Grade
    verdict: str
    remarks: list[str]
    errors: Errors
    values: int
    coverage: float | None
    losses: list[Loss]  # the largest first
    rmse_with_all: float  # on the lab values of `losses`
    values_replayed: int


def figure(value: float | None, digits: int = 4) -> str:
    """By default with the digits that the commands print."""
    return "–" if value is None or np.isnan(value) else f"{value:.{digits}g}"


def change(value: float, before: float) -> str:
    if not before:
        return ""
    ratio = value / before
    return f"× {ratio:,.1f}" if ratio >= 2 else "same" if abs(ratio - 1) < 0.005 else f"{ratio - 1:+.0%}"


def state_of(findings: Findings, axis: Axis, worth: Worth, state: int) -> State:
    name, errors = findings.model.columns.states[state], findings.errors[state]
    rows = np.flatnonzero(~np.isnan(findings.scored_labs[:, state]))
    misses = findings.estimates[rows, state] - findings.labs[rows, state]
    coverage = float(np.mean(np.abs(misses) <= Z_95 * findings.std[rows, state])) if len(rows) else None
    grade, inputs = grade_of(errors, len(rows)), findings.model.columns.inputs
    losses = [
        Loss(channel, channel in inputs, rmse)
        for channel, rmse in zip(findings.channels, worth.without[:, state].tolist(), strict=True)
        if np.isfinite(rmse)
    ]
    return State(
        name=name,
        unit=findings.reading.units.get(name, ""),
        grade=grade,
        verdict=_verdict(grade, errors, len(rows), bool(findings.corrections)),
        remarks=_remarks(findings, axis, state, rows, coverage) if coverage is not None else [],
        errors=errors,
        values=len(rows),
        coverage=coverage,
        losses=sorted(losses, key=lambda loss: -loss.rmse),
        rmse_with_all=float(worth.with_all[state]),
        values_replayed=int(worth.values[state]),
    )


def grade_of(errors: Errors, values: int) -> Grade:
    """What the commands warn of is never graded better, however few the values."""
    if errors.rmse is None or errors.of_mean is None:
        return Grade.UNTESTED
    if errors.is_poor:
        return Grade.POOR
    if errors.is_behind_last:
        return Grade.BEHIND_LAST
    if values < _FEWEST_VALUES:
        return Grade.FEW_VALUES
    if errors.of_mean == 0 or errors.of_last == 0:
        return Grade.CONSTANT
    return Grade.GOOD if errors.rmse <= _CLEARLY * errors.of_mean else Grade.USEFUL


def _verdict(grade: Grade, errors: Errors, values: int, is_corrected: bool) -> str:
    if errors.rmse is None or grade is Grade.UNTESTED:
        return "There is no lab value to compare the estimates with."
    if grade is Grade.CONSTANT:
        return "All its lab values are the same, so they cannot show whether the estimate follows it."
    rivals = ((errors.of_mean, "always answering the mean"), (errors.of_last, "holding the last lab value"))
    compared = ", and ".join(f"{_relative(errors.rmse, error)} {rival}" for error, rival in rivals if error)
    advice = {
        Grade.POOR: "The sensors add next to nothing.",
        Grade.BEHIND_LAST: "Even with the lab's results, the sensors do not help here."
        if is_corrected
        else "Give the lab's results when estimating, with --labs, to use both.",
    }
    few = f"With only {values} lab value{'s' * (values != 1)}, that may be chance." * (values < _FEWEST_VALUES)
    sentences = (
        f"The typical error is {figure(errors.rmse)}{f': {compared}' * bool(compared)}.",
        advice.get(grade),
        few,
    )
    return " ".join(filter(None, sentences))


def _relative(ours: float, theirs: float) -> str:
    ratio = ours / theirs
    if abs(ratio - 1) < 0.005:
        return "the same as by"
    if ratio >= 2:
        return f"{ratio:,.1f} times as much as by"
    return f"{min(abs(ratio - 1), 0.99):.0%} {'less' if ratio < 1 else 'more'} than by"


def _remarks(findings: Findings, axis: Axis, state: int, rows: np.ndarray, coverage: float) -> list[str]:
    estimates, labs = findings.estimates[rows, state], findings.labs[rows, state]
    remarks, validation = [], findings.model.details.validation
    if 0 < (unseen := findings.blocks[rows] != FITTED_ON).sum() < len(rows):
        error = figure(float(state_errors(estimates[unseen], labs[unseen])))
        remarks.append(f"On the {unseen.sum():,} lab value(s) that the model was not fitted on, the error is {error}.")
    if len(rows) < _FEWEST_VALUES:
        return remarks
    if (squares := (estimates - labs) ** 2).max() > _MOSTLY_ONE * squares.sum():
        worst = int(squares.argmax())
        others = figure(float(np.sqrt(np.delete(squares, worst).mean())))
        remarks.append(
            f"Most of the error comes from one lab value, {labs[worst]:.6g} at {'row ' * axis.counts_rows}"
            f"{axis.spoken(rows[worst])}. Check it: without it, the error is {others}."
        )
    if findings.errors[state].is_behind_last and np.median(np.diff(rows)) == 1 and not findings.corrections:
        remarks.append(
            "Most rows have a lab value here, so the last one is only a row old, which a lab seldom manages."
        )
    if abs(offset := float(np.mean(estimates - labs))) > _LASTING_OFFSET * state_errors(estimates, labs):
        remarks.append(f"On average the estimate is {abs(offset):.3g} too {'high' if offset > 0 else 'low'}.")
    if coverage < _LOW_COVERAGE:
        name = findings.model.columns.states[state]
        is_noisy = validation and name not in validation.std_includes_lab_noise and not findings.is_simulated
        why = "It may leave out the lab's own noise." if is_noisy else "It is too narrow for these rows."
        remarks.append(f"The 95% band holds only {coverage:.0%} of the lab values. {why}")
    return remarks
