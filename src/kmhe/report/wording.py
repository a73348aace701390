"""Errors and their ratios in plain words, for readers who are not statisticians."""

import numpy as np

from kmhe.evaluation.verdicts import Errors
from kmhe.online.instruments.errors import InstrumentError
from kmhe.report.grades import Grade
from kmhe.report.settings import SETTINGS
from kmhe.scoring import Z_95


def format_figure(value: float | None, digits: int = 4) -> str:
    """By default with the digits that the commands print."""
    return "–" if value is None or np.isnan(value) else f"{value:.{digits}g}"


def format_change(value: float, before: float) -> str:
    """Such as "+12%", "same" or "× 3.5"."""
    if not before:
        return ""
    ratio = value / before
    if _rounds_to_one(ratio):
        return "same"
    return f"× {ratio:,.1f}" if ratio >= 2 else f"{ratio - 1:+.0%}"


def format_error(error: float, std: float, unit: str = "") -> str:
    """Such as "+3.1 ± 1.2", with the 95% band and no more decimals than that has meaning for."""
    if not std > 0:
        return "–"
    margin = Z_95 * std
    decimals = max(1 - int(np.floor(np.log10(margin))), 0)
    return f"{error:+,.{decimals}f}{unit} ± {margin:,.{decimals}f}{unit}"


def format_share(instrument: InstrumentError) -> str:
    """Its error as a percentage of the usual reading."""
    return format_error(100 * instrument.error / instrument.level, 100 * instrument.std / instrument.level, "%")


def word_verdict(
    grade: Grade, errors: Errors, lab_count: int, is_corrected: bool, signals: str = "sensors", cause: str | None = None
) -> str:
    """The sentences that explain a grade.

    `is_corrected` tells whether lab results corrected the estimates, and `signals` what the model reads.
    A `cause` of the error that is known takes the place of the usual explanation.
    """
    if errors.rmse is None or grade is Grade.UNTESTED:
        return "There is no lab value to compare the estimates with."
    if grade is Grade.CONSTANT:
        return "All its lab values are the same, so they cannot show whether the estimate follows it."

    baselines = {"always answering the mean": errors.of_mean, "holding the last lab value": errors.of_last}
    comparisons = [f"{_word_ratio(errors.rmse / rmse)} by {name}" for name, rmse in baselines.items() if rmse]
    opening = f"The typical error is {format_figure(errors.rmse)}"
    sentences = [f"{opening}: {', and '.join(comparisons)}." if comparisons else f"{opening}."]
    if cause:
        sentences.append(cause)
    elif grade is Grade.POOR:
        if not errors._replace(spread=None).is_poor:
            sentences.append(f"But the state itself varies by only {format_figure(errors.spread)}.")
        sentences.append(f"The {signals} add next to nothing.")
    elif grade is Grade.BEHIND_LAST and is_corrected:
        sentences.append(f"Even with the lab's results, the {signals} do not help here.")
    elif grade is Grade.BEHIND_LAST:
        sentences.append("Give the lab's results when estimating, with --labs, to use both.")
    if lab_count < SETTINGS.min_lab_values:
        sentences.append(f"With only {lab_count} lab {'value' if lab_count == 1 else 'values'}, that may be chance.")
    return " ".join(sentences)


def _word_ratio(ratio: float) -> str:
    if _rounds_to_one(ratio):
        return "the same as"
    if ratio >= 2:
        return f"{ratio:,.1f} times as much as"
    difference = min(abs(ratio - 1), 0.99)  # "100% less" would claim that there is no error
    return f"{difference:.0%} {'less' if ratio < 1 else 'more'} than"


def _rounds_to_one(ratio: float) -> bool:
    """In whole percent."""
    return abs(ratio - 1) < 0.005
