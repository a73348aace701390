"""Whether the rows that a model is scored on are among those that it was fitted on."""

from typing import NamedTuple

import numpy as np

from kmhe.fitting.provenance import rows_seen
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode
from kmhe.report.findings import FITTED_ON, NOT_KNOWN

_IF_SO = "If it was, the figures flatter it."


class Independence(NamedTuple):
    blocks: np.ndarray
    basis: str = ""
    cautions: tuple[str, ...] = ()


def independence(model: Fitted, whole: Episode) -> Independence:
    marks, known = model.details.provenance.lab_marks, ~np.isnan(whole.states)
    labelled = known.any(axis=1)
    if marks and (seen := rows_seen(marks, whole)).any():
        share = seen[labelled].mean()
        which = "all" if share == 1 else f"about {min(max(share, 0.01), 0.99):.0%}"
        caution = (
            f"This is no independent test: the model was fitted on {which} of these lab values, so the figures flatter "
            "it. Those rows are drawn on grey."
        )
        return Independence(np.where(seen | (share == 1), FITTED_ON, 1), cautions=(caution,))
    if not marks:
        doubt = "This model's file does not tell which rows it was fitted on, so it may have been these."
    elif not known.any(axis=0).all():
        doubt = "With no value of some states, it cannot be told whether the model was fitted on these rows."
    elif labelled.sum() <= marks.stride:
        doubt = "With so few lab values, it cannot be told whether the model was fitted on these rows."
    else:
        return Independence(np.ones(whole.rows, int), "None of the lab values that it was fitted on was found here.")
    return Independence(np.full(whole.rows, NOT_KNOWN), cautions=(f"{doubt} {_IF_SO}",))
