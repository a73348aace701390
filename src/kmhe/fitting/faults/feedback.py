"""Whether a controller sets an input by the sensors. The parity relations then hold only while its loop is closed.

An input is under feedback if the sensors of its own row and the one before explain nearly all that its own past leaves
open. Once it is set by hand, a healthy sensor seems to drift, so in such a model none is distrusted or corrected.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import Fold
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.records.record import join_with_gaps


def has_feedback(learning: Fold) -> bool:
    whole = learning.data.whole
    u, y, _ = join_with_gaps(learning.cut(whole._replace(states=whole.states[:, :0])))
    inputs = u.shape[1]
    is_read = np.asarray(np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1))
    k = 2 + np.flatnonzero(is_read[2:] & is_read[1:-1] & is_read[:-2])[-SETTINGS.loop_rows :]
    rows = np.hstack([u[k], u[k - 1], u[k - 2], y[k], y[k - 1]])
    if not inputs or len(rows) < SETTINGS.loop_rows_per_regressor * rows.shape[1]:
        return False
    present, regressors = np.hsplit(rows - rows.mean(axis=0), [inputs])

    def unexplained(known: Array) -> Array:
        return np.sum((present - known @ np.linalg.lstsq(known, present, rcond=None)[0]) ** 2, axis=0)

    given_past = unexplained(regressors[:, : 2 * inputs])
    is_free = given_past > 1e-9 * len(rows)  # A constant or a ramp leaves nothing to explain.
    return bool(np.any(is_free & (unexplained(regressors) < SETTINGS.max_loop_remainder * given_past)))
