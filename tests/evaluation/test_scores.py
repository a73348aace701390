import numpy as np
import pytest
from systems import linear_run

from benchmarks.estimators import score
from benchmarks.rivals.extended_kalman import GainPrior, extended_kalman
from benchmarks.rivals.kalman import fitted_kalman
from benchmarks.rivals.recurrent import small_gru
from benchmarks.rivals.ridge import windowed_ridge
from kmhe.evaluation.trials import make_trials
from kmhe.mbr.simulation import simulate
from kmhe.records.record import Scaling
from kmhe.scoring import armse


def test_armse_by_hand():
    truth = np.array([[2.0, 7], [np.nan, 3], [np.nan, np.nan]])
    assert armse(np.zeros((3, 2)), truth, np.array([2.0, 1])) == pytest.approx((5 + 3) / 2)
    assert armse(np.full((3, 2), np.nan), truth) == np.inf


def test_trials_start_apart_and_the_scorer_gives_the_papers_guess():
    trials = make_trials("dry", 2, 5, 0)
    assert np.abs(trials[0].states[0] / trials[1].states[0] - 1).max() > 0.05
    scores = score(lambda guess: lambda y, u: guess, trials, np.ones(60))
    np.testing.assert_allclose(scores.first_estimates[0], 1.05 * trials[0].states[0])


@pytest.mark.parametrize("rival", [windowed_ridge, fitted_kalman, lambda *records: small_gru(*records, 1.0)])
def test_rivals_learn_a_linear_system(rival):
    def positive(seed):
        episode, truth = linear_run(1000, seed, 0.05)
        return episode._replace(states=episode.states + 50), truth + 50

    training = positive(0)[0]
    validation = positive(1)[0]
    online, truth = positive(2)
    start, _ = rival(training, validation, Scaling.of([training]))
    # The second and third states are seen only as a sum, so one row alone leaves an error above 0.4.
    limit = 0.15 if rival in (windowed_ridge, fitted_kalman) else 1.0
    assert score(start, [online._replace(states=truth)], np.ones(3)).armse[0] < limit


def test_the_extended_kalman_filter_beats_the_labs_noise():
    run = simulate(steps=600, seed=0)
    scaling = Scaling.of([run.recorded])
    start, _ = extended_kalman(run.recorded, simulate(steps=30, seed=1).recorded, scaling, 0.01, GainPrior())
    lab = armse(run.recorded.states, run.truth, scaling.states.std)
    assert score(start, make_trials("dry", 1, 150, 2), scaling.states.std).armse[0] < 0.3 * lab
