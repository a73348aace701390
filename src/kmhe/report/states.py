"""What a report says of each state: its grade and figures, remarks on its errors, and the signals that it needs."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.verdicts import Errors, what_it_reads
from kmhe.report.findings import FITTED_ON, Findings
from kmhe.report.grades import Grade, grade_errors
from kmhe.report.sensor_worth import Worth
from kmhe.report.settings import SETTINGS
from kmhe.report.time_axis import TimeAxis
from kmhe.report.wording import format_figure, word_verdict


class Loss(NamedTuple):
    """The state's RMSE if one sensor or input is lost."""

    name: str
    is_input: bool
    rmse: float
    has_readings: bool


class StateSummary(NamedTuple):
    name: str
    unit: str
    grade: Grade
    verdict: str
    remarks: list[str]
    errors: Errors
    lab_count: int
    coverage: float | None  # the share of the lab values that lie in the 95% band
    losses: list[Loss]  # the largest first
    rmse_with_all: float  # on the same lab values as `losses`
    replayed_lab_count: int  # the number of those


def summarise_state(findings: Findings, axis: TimeAxis, worth: Worth, state: int, is_blind: np.ndarray) -> StateSummary:
    """`is_blind` marks the rows in which no sensor could be used."""
    name = findings.model.columns.states[state]
    errors = findings.errors[state]
    rows = np.flatnonzero(~np.isnan(findings.scored_labs[:, state]))
    grade = grade_errors(errors, len(rows))
    coverage = None
    cause = None
    remarks = []
    if len(rows):
        estimates = findings.estimates[rows, state]
        labs = findings.labs[rows, state]
        residuals = estimates - labs
        coverage = float(findings.model.covers(estimates, findings.std[rows, state], labs, state).mean())
        cause = _blame_outage(residuals, is_blind[rows], what_it_reads(findings.model))
        remarks += _remark_on_unseen_rows(residuals, findings.blocks[rows] != FITTED_ON)
        if len(rows) >= SETTINGS.min_lab_values:
            remarks += _remark_on_outlier(residuals, labs, rows, axis)
            remarks += _remark_on_dense_labs(findings, errors, rows)
            remarks += _remark_on_bias(residuals)
            remarks += _remark_on_coverage(findings, name, coverage, has_cause=cause is not None)
    losses = [
        Loss(channel, channel in findings.model.signals.inputs, rmse, channel not in findings.absent_signals)
        for channel, rmse in zip(findings.signals, worth.without[:, state].tolist(), strict=True)
        if np.isfinite(rmse)
    ]
    return StateSummary(
        name=name,
        unit=findings.reading.units.get(name, ""),
        grade=grade,
        verdict=word_verdict(
            grade, errors, len(rows), bool(findings.corrections), what_it_reads(findings.model), cause
        ),
        remarks=remarks,
        errors=errors,
        lab_count=len(rows),
        coverage=coverage,
        losses=sorted(losses, key=lambda loss: -loss.rmse),
        rmse_with_all=float(worth.with_all[state]),
        replayed_lab_count=int(worth.lab_counts[state]),
    )


def _blame_outage(residuals: Array, is_blind: np.ndarray, signals: str) -> str | None:
    """The cause of the error, if most of it arose while no sensor could be used."""
    squares = residuals**2
    if is_blind.all():
        return f"But the {signals} gave no usable reading at any lab value, so this does not test the model."
    if squares[is_blind].sum() <= SETTINGS.dominant_error_share * squares.sum():
        return None
    return (
        f"Most of the error comes from the {is_blind.sum():,} lab value(s) at which the {signals} gave no usable "
        f"reading. At the others it is {format_figure(_root_mean_square(residuals[~is_blind]))}."
    )


# Each of these gives one remark or none. A residual is the estimate minus the lab value.


def _remark_on_unseen_rows(residuals: Array, is_unseen: np.ndarray) -> list[str]:
    if is_unseen.all() or not is_unseen.any():
        return []
    rmse = format_figure(_root_mean_square(residuals[is_unseen]))
    return [f"On the {is_unseen.sum():,} lab value(s) that the model was not fitted on, the error is {rmse}."]


def _remark_on_outlier(residuals: Array, labs: Array, rows: np.ndarray, axis: TimeAxis) -> list[str]:
    squares = residuals**2
    worst = int(squares.argmax())
    if squares[worst] <= SETTINGS.dominant_error_share * squares.sum():
        return []
    when = f"row {axis.format(rows[worst])}" if axis.counts_rows else axis.format(rows[worst])
    rmse_of_others = format_figure(_root_mean_square(np.delete(residuals, worst)))
    return [
        f"Most of the error comes from one lab value, {labs[worst]:.6g} at {when}. "
        f"Check it: without it, the error is {rmse_of_others}."
    ]


def _remark_on_dense_labs(findings: Findings, errors: Errors, rows: np.ndarray) -> list[str]:
    if errors.is_behind_last and np.median(np.diff(rows)) == 1 and not findings.corrections:
        return ["Most rows have a lab value here, so the last one is only a row old, which a lab seldom manages."]
    return []


def _remark_on_bias(residuals: Array) -> list[str]:
    bias = float(residuals.mean())
    if abs(bias) > SETTINGS.notable_bias_ratio * _root_mean_square(residuals):
        return [f"On average the estimate is {abs(bias):.3g} too {'high' if bias > 0 else 'low'}."]
    return []


def _remark_on_coverage(findings: Findings, name: str, coverage: float, *, has_cause: bool) -> list[str]:
    if coverage >= SETTINGS.low_coverage:
        return []
    validation = findings.model.details.validation
    omits_lab_noise = validation and name not in validation.std_includes_lab_noise and not findings.is_simulated
    blames_noise = omits_lab_noise and not has_cause
    reason = "It may leave out the lab's own noise." if blames_noise else "It is too narrow for these rows."
    return [f"The 95% band holds only {coverage:.0%} of the lab values. {reason}"]


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
