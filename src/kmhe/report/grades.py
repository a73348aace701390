"""The grade that a state gets from its errors. docs/reference/report.md lists the rules in the same order."""

from enum import Enum

from kmhe.evaluation.verdicts import Errors
from kmhe.report.settings import SETTINGS


class Grade(Enum):
    """Each is a label, and the class in page.css that colours it."""

    GOOD = "Estimated well", "good"
    USEFUL = "Useful, but rough", "fair"
    BEHIND_LAST = "Last lab value is better", "weak"
    POOR = "Do not rely on it", "poor"
    CONSTANT = "Does not vary", "none"
    FEW_VALUES = "Too few lab values", "none"
    UNTESTED = "Not tested", "none"

    def __init__(self, label: str, css_class: str) -> None:
        self.label = label
        self.css_class = css_class


def grade_errors(errors: Errors, lab_count: int) -> Grade:
    """A state that the commands warn of gets that warning's grade, however few its lab values."""
    if errors.rmse is None or errors.of_mean is None:
        return Grade.UNTESTED
    if errors.is_poor:
        return Grade.POOR
    if errors.is_behind_last:
        return Grade.BEHIND_LAST
    if lab_count < SETTINGS.min_lab_values:
        return Grade.FEW_VALUES
    if errors.is_constant:
        return Grade.CONSTANT
    return Grade.GOOD if errors.rmse <= SETTINGS.good_error_ratio * errors.of_mean else Grade.USEFUL
