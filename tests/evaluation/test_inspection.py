"""`kmhe inspect` on systems whose answers are known."""

import numpy as np
import pytest
from systems import ROLES, linear_run, table, unscaled_model

import kmhe
from kmhe.evaluation.diagnostics import error_decay, excitation
from kmhe.evaluation.inspection import describe
from kmhe.mhe.tuning import NoiseVariances
from kmhe.model import parts_of


@pytest.mark.parametrize(
    ("rate", "coupling", "hidden", "verdict"),
    [
        (0.7, 0.5, [], " detectable: "),
        (0.7, 0, ["x2"], " detectable: "),
        (1.0, 0, ["x2"], "NOT detectable"),
        (1.0, 0.1, [], " detectable: "),
    ],
)
def test_detectability_and_hidden_states(rate, coupling, hidden, verdict):
    a = np.array([[0.5, coupling], [0, rate]])
    b = np.array([[1.0], [0]])
    c = np.array([[1.0, 0]])
    episode = linear_run(4000, 0, 0.02, a, b, c, disturbance=0.2)[0]
    model = parts_of(kmhe.fit(table(episode), **ROLES, method="linear", horizon=2))
    text = describe(model)
    assert model.details.detectability.hidden_states == tuple(hidden)
    assert verdict in text and f"hidden states     {'x2' if hidden else 'none'}" in text


def test_the_excitation_rank_counts_dependent_inputs_once():
    episode = linear_run(500, 0, 0.01)[0]
    doubled = episode._replace(inputs=episode.inputs[:, [0, 1, 1]])
    problem = unscaled_model([doubled], NoiseVariances(4)).problem
    assert excitation(problem, with_state=False) == (8, 12) and excitation(problem, with_state=True) == (11, 15)


@pytest.mark.parametrize("rate", [0.6, 1.02])
def test_an_unseen_states_error_decays_at_its_own_rate(rate):
    a = np.diag([0.3, rate])
    b = np.eye(2)
    c = np.array([[1.0, 0]])
    episodes = [linear_run(20, seed, 0, a, b, c)[0] for seed in range(20)]
    assert error_decay(unscaled_model(episodes, NoiseVariances(3)).problem) == pytest.approx(rate, abs=1e-3)
