"""Whether the rows that a model is scored on are among those that it was fitted on.

A model stores hashes of some of its lab rows, and `fitting.provenance.rows_seen` looks for them.
"""

from typing import NamedTuple

import numpy as np

from kmhe.fitting.provenance import rows_seen
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode
from kmhe.report.findings import FITTED_ON, NOT_KNOWN


class Independence(NamedTuple):
    """As the fields of `Findings` with these names."""

    blocks: np.ndarray
    basis: str = ""
    cautions: tuple[str, ...] = ()


def check_independence(model: Fitted, record: Episode) -> Independence:
    marks = model.details.provenance.lab_marks
    if not marks:
        reason = "This model's file does not tell which rows it was fitted on, so it may have been these."
        return _undecided(record, reason)

    has_value = ~np.isnan(record.states)
    is_lab_row = has_value.any(axis=1)
    is_seen = rows_seen(marks, record)
    if is_seen.any():
        return _overlapping(is_seen, is_seen[is_lab_row].mean())
    if not has_value.any(axis=0).all():
        reason = "With no value of some states, it cannot be told whether the model was fitted on these rows."
        return _undecided(record, reason)
    if is_lab_row.sum() <= marks.stride:
        reason = "With so few lab values, it cannot be told whether the model was fitted on these rows."
        return _undecided(record, reason)
    return Independence(np.ones(record.rows, int), "None of the lab values that it was fitted on was found here.")


def _undecided(record: Episode, reason: str) -> Independence:
    return Independence(np.full(record.rows, NOT_KNOWN), cautions=(f"{reason} If it was, the figures flatter it.",))


def _overlapping(is_seen: np.ndarray, share_of_labs: float) -> Independence:
    is_all = share_of_labs == 1
    how_many = "all" if is_all else f"about {np.clip(share_of_labs, 0.01, 0.99):.0%}"
    caution = (
        f"This is no independent test: the model was fitted on {how_many} of these lab values, so the figures flatter "
        "it. Those rows are drawn on grey."
    )
    return Independence(np.where(is_seen | is_all, FITTED_ON, 1), cautions=(caution,))
