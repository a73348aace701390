"""A `StreamState` as named arrays, which state files and pickles hold.

The tables give each stored key and the path of its field. An array must have the shape that it has in a new state.
"""

from collections.abc import Mapping
from operator import attrgetter

import numpy as np

from kmhe.errors import KmheError
from kmhe.online.bias.kalman import Posterior, Sample
from kmhe.online.bias.results import OUTLIER, UNMATCHED, LabResults
from kmhe.online.bias.robust import InnovationStatistics
from kmhe.online.context import CALM, SINCE_START
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.state import is_sound
from kmhe.online.settings import STEP_SETTINGS
from kmhe.online.shutdown import WAS_OFF
from kmhe.online.state import StreamState

Snapshot = Mapping[str, np.ndarray]

_VERSION_1 = {
    "y": "history.y",
    "u": "history.u",
    "v": "history.v",
    "z": "history.z",
    "surprise": "history.residual_mean_square",
    "held": "history.monitor.last_values",
    "repeats": "history.monitor.repeats",
    "refusals": "history.monitor.spike_rows",
    "drift": "history.monitor.mean_loo_residual",
    "disagreement": "history.monitor.loo_residual",
    "pending_inputs": "pending_inputs",
}
_SINCE_VERSION_2 = {
    "absence": "history.missing_share",
    "counts": "history.counts",
    "filters": "history.bank.filters",
}
_OUTAGE = {"outage": "history.outage_shares"}
_PARITY = {
    "parity_levels": "history.parity.levels",
    "parity_freshness": "history.parity.level_weights",
    "parity_means": "history.parity.means",
    "parity_distrusted": "history.parity.distrusted",
    "parity_offsets": "history.parity.offsets",
    "parity_doubt": "history.parity.offset_variance",
}
_INSTRUMENTS = {
    "instrument_counts": "history.instruments.counts",
    "instrument_sums": "history.instruments.sums",
    "instrument_latest": "history.instruments.latest",
    "instrument_absent": "history.instruments.absent",
    "instrument_unused": "history.instruments.unused",
    "instrument_features": "history.instruments.features",
    "instrument_evidence": "history.instruments.evidence",
    "instrument_lab_evidence": "history.instruments.lab_evidence",
    "instrument_lab_sums": "history.instruments.lab_sums",
    "instrument_lab_step": "history.instruments.lab_step",
    "instrument_prior": "history.instruments.prior",
    "instrument_kind_sizes": "history.instruments.kind_sizes",
    "instrument_errors": "history.instruments.errors",
    "instrument_wander": "history.instruments.wander",
    "instrument_steps": "history.instruments.steps",
    "instrument_applied": "history.instruments.applied",
    "instrument_correction": "history.instruments.correction",
    "instrument_offsets": "history.instruments.offsets",
    "instrument_named_errors": "history.instruments.named_errors",
    "instrument_faults": "history.instruments.faults",
    "instrument_present_variance": "history.instruments.present_variance",
    "instrument_variance": "history.instruments.variance",
    "instrument_past_steps": "history.instruments.past_steps",
    "instrument_past_applied": "history.instruments.past_applied",
    "parity_thresholds": "history.parity.thresholds",
}
_WARM_UP = {"first_rows": "history.first_rows", "kept_rows": "history.kept_rows"}
_NARX = {"narx_outputs": "history.narx_outputs"}
# Older snapshots lack these.
_SHUTDOWN = {"shutdown_last": "history.shutdown.last", "shutdown_counts": "history.shutdown.counts"}
_LEVELS = {
    "level_last": "history.levels.last",
    "level_size": "history.levels.size",
    "level_blank_rows": "history.levels.blank_rows",
    "level_slipped_rows": "history.levels.slipped_rows",
    "level_dropped_rows": "history.levels.dropped_rows",
    "level_has_passed": "history.levels.has_passed",
}
# Of `LabResults.settled`, and of its statistics.
_POSTERIOR = {"settled_mean": "mean", "settled_covariance": "covariance"}
_STATISTICS = {
    "settled_factors": "variance_factors",
    "settled_trends": "trends",
    "settled_suspects": "pending_outliers",
    "settled_usefulness": "usefulness",
}
_LAB_WORDS = (OUTLIER, UNMATCHED)  # stored by their index


def take_snapshot(model: Fitted, state: StreamState) -> dict[str, np.ndarray]:
    arrays = _copy_fields(_table_for(model) | _SHUTDOWN, state)
    if len(model.constants.levels.low):
        arrays |= _copy_fields(_LEVELS, state)
    if state.guess is not None:
        arrays["guess"] = state.guess
    if state.start_variance_share != 1:
        arrays["start_doubt"] = np.array(state.start_variance_share)
    arrays |= _lab_arrays(state.labs)
    arrays["length"] = np.array(state.length)
    arrays["lab_flags"] = np.array([(_LAB_WORDS.index(word), index) for word, index in sorted(state.lab_flags)], int)
    return arrays


def restore_snapshot(model: Fitted, state: StreamState, snapshot: Snapshot) -> None:
    """Fill a new state. A snapshot of another model raises KmheError, ValueError or KeyError."""
    states = len(model.columns.states)
    if "counts" in snapshot:
        _fill_fields(_table_for(model), state, snapshot)
        _restore_labs(state.labs, snapshot, states)
        state.lab_flags = {(_LAB_WORDS[word], index % states) for word, index in snapshot["lab_flags"].tolist()}
    else:  # Version 1 kept no past for late lab results, and no counts. Its start is taken to be over.
        _fill_fields(_VERSION_1, state, snapshot)
        state.history.counts[[SINCE_START, CALM]] = STEP_SETTINGS.calm_rows
    if not is_sound(state.history.instruments, model.layout.y) or state.history.kept_rows[0] < 0:
        raise ValueError("its part on the instruments or the start makes no sense")
    if "shutdown_last" in snapshot:
        _fill_fields(_SHUTDOWN, state, snapshot)
    if "level_last" in snapshot and len(model.constants.levels.low):
        _fill_fields(_LEVELS, state, snapshot)
    state.guess = np.resize(snapshot["guess"], states) if "guess" in snapshot else None
    state.start_variance_share = float(snapshot.get("start_doubt", 1.0))
    state.length = min(max(int(snapshot["length"]), 0), model.problem.horizon)


def former_shutdown_arrays(state: StreamState) -> dict[str, np.ndarray]:
    """The shutdown check's state under the keys that state files have always had for it, with the inputs first."""
    shutdown = state.history.shutdown
    return {"last": np.roll(shutdown.last, len(state.pending_inputs)), "still": shutdown.counts.copy()}


def restore_former_shutdown(state: StreamState, last: np.ndarray, counts: np.ndarray) -> None:
    """From those keys, unless the snapshot has had its own."""
    if not np.isnan(state.history.shutdown.last).all():
        return
    inputs = len(state.pending_inputs)
    _fill_fields(_SHUTDOWN, state, {"shutdown_last": np.roll(last, -inputs), "shutdown_counts": counts})
    if state.history.shutdown.counts[WAS_OFF]:  # They were stored as missing, but tell whether it is still off.
        state.pending_inputs[:] = last[:inputs]


def _table_for(model: Fitted) -> dict[str, str]:
    table = _VERSION_1 | _SINCE_VERSION_2
    if model.calibration.outage is not None:
        table |= _OUTAGE
    if model.calibration.parity is not None:
        table |= _PARITY
    if model.calibration.instruments is not None:
        table |= _INSTRUMENTS
    if model.calibration.rewind is not None:
        table |= _WARM_UP
    if len(model.lift.readout.narx.targets):
        table |= _NARX
    return table


def _copy_fields(table: Mapping[str, str], owner: object) -> dict[str, np.ndarray]:
    return {key: attrgetter(path)(owner).copy() for key, path in table.items()}


def _fill_fields(table: Mapping[str, str], owner: object, snapshot: Snapshot) -> None:
    for key, path in table.items():
        array = attrgetter(path)(owner)
        if key not in snapshot or snapshot[key].shape != array.shape:
            raise KmheError(f"The saved estimator state does not fit this model (its part {key!r}).")
        array[:] = snapshot[key]


def _lab_arrays(labs: LabResults) -> dict[str, np.ndarray]:
    samples = [np.hstack([span, each.step, each.values, each.sides, each.past]) for span, each in labs.open_samples()]
    arrays: dict[str, np.ndarray] = {
        "past_steps": labs.past.steps.copy(),
        "past_rows": labs.past.rows[labs.past.steps > 0],
        "samples": np.array(samples),
    }
    if labs.settled is not None:
        arrays["settled_step"] = np.array(labs.settled.step)
        arrays |= _copy_fields(_POSTERIOR, labs.settled) | _copy_fields(_STATISTICS, labs.settled.statistics)
    return arrays


def _restore_labs(labs: LabResults, snapshot: Snapshot, states: int) -> None:
    labs.past.steps[:] = snapshot["past_steps"]
    labs.past.rows[labs.past.steps > 0] = snapshot["past_rows"]
    if "settled_step" in snapshot:
        prior = labs.filter.prior
        statistics = InnovationStatistics(**_fields_like(_STATISTICS, prior.statistics, snapshot))
        moments = _fields_like(_POSTERIOR, prior, snapshot)
        labs.settled = Posterior(step=float(snapshot["settled_step"]), statistics=statistics, **moments)
    samples = []
    for row in snapshot["samples"].reshape(-1, 2 + 2 * states + labs.past.rows.shape[2]):
        span, step = row[:2]
        values, sides, past = np.split(row[2:], [states, 2 * states])
        samples.append((int(span), Sample(step=float(step), values=values, sides=sides, past=past)))
    labs.reopen(samples)


def _fields_like(table: Mapping[str, str], template: object, snapshot: Snapshot) -> dict[str, np.ndarray]:
    return {name: snapshot[key].reshape(getattr(template, name).shape) for key, name in table.items()}
