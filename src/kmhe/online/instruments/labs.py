"""Lab results as evidence on the instruments' errors. They alone can show an error that all sensors of a kind share.

An estimate that was made with the errors c taken off is the truth plus G·(b − c), plus the model's own error. So

    estimate − lab + G·c = G·b + noise

The results of each state are averaged, with weights that fade. That averages out the lab's noise, but not the model's
lasting errors, whose covariance the bias model has. With d those means and Σ their covariance, Λ = Gᵀ·Σ⁻¹·G and
η = Gᵀ·Σ⁻¹·d. The sums make the outcome the same in whatever order results come. All is standardised.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.online.bias.correction import BiasModel
from kmhe.online.bias.kalman import Sample
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import BLOCKS, InstrumentState

_MIN_WEIGHT = 1e-6


def replace_sample(
    constants: InstrumentConstants,
    bias: BiasModel,
    state: InstrumentState,
    now: int,
    before: Sample | None,
    after: Sample,
) -> None:
    """Take a sample into the evidence, in place of what was known of it before. `now` is the latest step."""
    sensitivity = constants.sensitivity.T
    lasting_std = np.sqrt(bias.variances[: bias.offsets].sum(axis=0))
    # G holds only on average over the plant's states.
    lasting_variance = (INSTRUMENTS.unexplained_effect * sensitivity) ** 2 @ state.kind_sizes**2
    lasting = np.outer(lasting_std, lasting_std) * bias.correlation + np.diag(lasting_variance)
    usual_variance = lasting_std**2 + bias.noise + (INSTRUMENTS.lab_outlier_size**2 * sensitivity**2).sum(axis=1)

    state.lab_sums[:] *= np.exp((state.lab_step[0] - now) / INSTRUMENTS.lab_rows)
    state.lab_step[0] = now
    for sign, sample in ((-1, before), (1, after)):
        applied = None if sample is None else _applied_at(state, sample.step)
        if sample is not None and applied is not None:
            residuals = sample.past[: len(sample.values)] - sample.values + sensitivity @ applied
            is_used = (residuals**2 < INSTRUMENTS.lab_outlier_score**2 * usual_variance) & (sample.sides == 0)
            weight = sign * np.exp((sample.step - now) / INSTRUMENTS.lab_rows)
            state.lab_sums[:] += weight * np.array([is_used, np.where(is_used, residuals, 0.0)])

    sampled = np.flatnonzero(state.lab_sums[0] > _MIN_WEIGHT)
    weights, totals = state.lab_sums[:, sampled]
    covariance = lasting[np.ix_(sampled, sampled)] + np.diag(bias.noise[sampled] / weights)
    regression = np.column_stack([sensitivity[sampled], totals / weights])
    state.lab_evidence[:] = sensitivity[sampled].T @ np.linalg.solve(covariance, regression)


def _applied_at(state: InstrumentState, step: float) -> Array | None:
    """c at that step, less the steps until then. None if it is no longer kept."""
    earlier_steps = np.where(state.past_steps < step, state.past_steps, 0)
    if earlier_steps.any():
        return np.asarray(state.past_applied[earlier_steps.argmax()], float)
    has_all_blocks = state.counts[BLOCKS] <= len(state.past_steps)
    return np.zeros(len(state.applied)) if has_all_blocks else None
