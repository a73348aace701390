import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
from systems import linear_run, nonlinear_run, unscaled_model

from kmhe.fitting.building import Signals, build
from kmhe.mhe.network import GLU, LINEAR, RELU, SILU
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.details import Details
from kmhe.online.engine import Engine
from kmhe.training.koopman import KoopmanModule
from kmhe.training.methods import train_koopman, train_paper
from kmhe.training.networks import Dense
from kmhe.training.paper import PaperModule
from kmhe.training.products import inner
from kmhe.training.recursion import Recursion
from kmhe.training.runner import Supervision, run
from kmhe.training.settings import KoopmanSettings, PaperSettings

PAPER = PaperSettings(epochs=4, horizon=2, lifted_size=5, scheduling_size=2, lifter_layers=(8,), scheduler_layers=(8,))
KOOPMAN = KoopmanSettings(epochs=4, updates_per_epoch=25, rollout=8, latent_size=3, hidden_size=16, scheduling_size=8)


def test_an_exported_network_computes_what_torch_does():
    torch.manual_seed(0)
    network, rows = Dense(5, [(9, GLU), (7, RELU), (6, SILU), (3, LINEAR)], limit=30), 40 * torch.randn(200, 5)
    np.testing.assert_allclose(network.export()(rows.numpy()), network(rows).detach(), atol=1e-5)


def test_ctrl_c_reaches_the_caller_and_works_again():
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    usual_handler = signal.getsignal(signal.SIGINT)
    episode = linear_run(200, 0, 0.1)[0]
    with pytest.raises(KeyboardInterrupt):
        run(PaperModule(PAPER, episode), [episode], [], [], Supervision(on_epoch=press_ctrl_c))
    assert signal.getsignal(signal.SIGINT) == usual_handler


def test_large_products_and_their_gradients():
    torch.manual_seed(0)
    a, b, weights = (
        torch.randn(300, 400, requires_grad=True),
        torch.randn(200, 400, requires_grad=True),
        torch.randn(300, 200),
    )
    torch.testing.assert_close(inner(a, b), a @ b.T, atol=1e-3, rtol=0)
    ours, theirs = (torch.autograd.grad((product * weights).sum(), (a, b)) for product in (inner(a, b), a @ b.T))
    assert all((x - y).norm() < 0.01 * y.norm() for x, y in zip(ours, theirs, strict=True))


def test_the_papers_losses_equal_their_formula():
    torch.manual_seed(0)
    hankel, online = linear_run(200, 0, 0.1)[0], linear_run(3, 1, 0.1)[0]
    module = PaperModule(PAPER, hankel).eval()
    lift = module.export()
    offline, now, d = lift(hankel), lift(online), lift.reconstruction

    def matrix(signal, depth):
        return np.array([signal[k : k + depth].ravel() for k in range(198)]).T

    stack = np.vstack([matrix(offline.u, 2), matrix(offline.v, 2), matrix(hankel.states, 3)])
    alpha = np.linalg.pinv(stack) @ np.concatenate([now.u[:2].ravel(), now.v[:2].ravel(), online.states.ravel()])
    expected = [
        np.linalg.norm(z @ d.T - online.states, axis=1).sum()
        for z in (now.z, (matrix(offline.z, 3) @ alpha).reshape(3, -1))
    ]
    losses = module.losses(torch.tensor(online.inputs[None, :2]).float(), torch.tensor(online.states[None]).float())
    np.testing.assert_allclose([loss.item() for loss in losses], expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["koopman", "paper"])
def test_an_interrupted_run_resumes_to_the_same_result(method, tmp_path):
    record = [linear_run(600, 0, 0.05)[0]]

    def train(folder, on_epoch=None):
        rest = (record, record, record, Supervision(on_epoch=on_epoch, checkpoints=tmp_path / folder))
        return train_koopman(KOOPMAN, *rest) if method == "koopman" else train_paper(PAPER, record[0], *rest)

    def interrupt(epoch, metrics):
        before.append(metrics)
        if epoch == 2:
            raise InterruptedError

    before, after = [], []
    with pytest.raises(InterruptedError):
        train("broken", interrupt)
    resumed, unbroken = train("broken", lambda _, metrics: after.append(metrics)), train("whole")
    assert len(after) == 4 and after[:2] == before[:2]  # Equal times too: those epochs did not run again.
    assert after[-1]["validation_loss"] < after[0]["validation_loss"] and "test_loss" in resumed.metrics
    np.testing.assert_array_equal(resumed.lift.scheduler.weights, unbroken.lift.scheduler.weights)


@pytest.mark.parametrize("patience", [1, 99], ids=["stopped early", "all epochs"])
def test_a_finished_run_resumes_with_its_best_epoch_and_trains_no_more(patience, tmp_path):
    record = linear_run(600, 0, 0.05)[0]
    opposite = record._replace(states=-record.states)  # The more it learns, the worse it does here.
    settings = replace(KOOPMAN, epochs=8, patience=patience)

    def train():
        epochs = []
        supervision = Supervision(on_epoch=lambda _, metrics: epochs.append(metrics), checkpoints=tmp_path)
        return train_koopman(settings, [record], [opposite], [], supervision), epochs

    first, first_epochs = train()
    assert (len(first_epochs) < 8) == (patience == 1)
    assert np.argmin([epoch["validation_loss"] for epoch in first_epochs]) < len(first_epochs) - 1
    again, epochs = train()
    assert epochs == first_epochs
    np.testing.assert_array_equal(again.lift.scheduler.weights, first.lift.scheduler.weights)


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_hankel_estimator_reproduces_the_trained_loop(horizon):
    record = nonlinear_run(1500, 0)[0]
    lift, (path,), _ = train_koopman(KOOPMAN, [record])
    like = unscaled_model([record], NoiseVariances())
    signals = Signals(like.columns, None, like.scaling, like.bounds)
    model = build(signals, lift, [lift(record, path)], Details("koopman", NoiseVariances(horizon, 100, *[1e-9] * 4)))
    estimates = Engine(model).run(record.inputs, record.sensors).x
    # The two start differently, and the slowest latent forgets that over 200 rows.
    np.testing.assert_allclose(estimates[1000:], path[1000:] @ lift.reconstruction.T, atol=5e-4)


@pytest.mark.parametrize("hidden", [0, 4])
def test_the_recursions_gradient_equals_finite_differences(hidden):
    torch.manual_seed(0)
    scheduled = hidden // 2
    shapes = [
        (2, 3),
        (5, 2, 2 * hidden),
        (5, 2, 3),
        (3, 2 * hidden),
        (hidden, scheduled),
        (scheduled,),
        (3 + scheduled, 3),
    ]
    tensors = [
        torch.randn(shape, dtype=torch.double) * size
        for shape, size in zip(shapes, (5, 1, 40, 1, 1, 1, 1), strict=True)
    ]
    assert torch.autograd.gradcheck(Recursion.apply, [tensor.requires_grad_() for tensor in tensors])


def test_training_stops_early_and_keeps_the_best_epoch():
    """The training record's states have the wrong sign, so learning them only does harm."""
    validation, training = nonlinear_run(300, 1)[0], nonlinear_run(600, 0)[0]
    training.states[:, 1] *= -1
    torch.manual_seed(0)
    module, losses, gains = KoopmanModule(replace(KOOPMAN, epochs=12, patience=2), [training]), [], []

    def note(_epoch, metrics):
        losses.append(metrics["validation_loss"])
        gains.append(module.observer.gain.detach().clone())

    run(module, [training], [validation], [], Supervision(on_epoch=note))
    assert len(losses) == np.argmin(losses) + 3 < 12
    assert module.observer.gain.equal(gains[np.argmin(losses)]) and not module.observer.gain.equal(gains[-1])
