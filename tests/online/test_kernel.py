import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
from systems import linear_run

from kmhe.online import engine, kernel
from kmhe.storage.model_file import read_model


def eventful_run(model):
    episode = linear_run(60, 7, 0.05)[0]
    episode.sensors[[9, 10, 30], [0, 1, 0]] = np.nan
    episode.sensors[20, 0] = 1e6
    episode.inputs[25, 0] = np.nan
    estimator = engine.Engine(model)
    before = estimator.run(*episode.cut(0, 40)[:2], traced=True)
    estimator.add_lab(before.x[-3] + 0.1, age=2)
    return before, estimator.run(*episode.cut(40)[:2])


@pytest.mark.parametrize("steps", [0, 3])
def test_an_estimator_is_freed_without_a_garbage_collection(steps):
    """A report makes thousands, and the commands collect rarely."""
    estimator = engine.Engine(read_model(min(Path(__file__).parent.glob("model_v*/*.kmhe"))))
    inputs, sensors, _ = linear_run(20, 7, 0.05)[0]
    estimator.run(inputs, sensors)
    for row in range(steps):
        estimator.step(sensors[row], inputs[row])
    reference = weakref.ref(estimator)
    gc.disable()
    try:
        del estimator
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("model_v*/*.kmhe")), ids=lambda path: path.stem)
def test_the_compiled_step_equals_the_same_code_run_by_python(path, monkeypatch):
    """Python checks every index too, which compiled code does not."""
    model = read_model(path)
    compiled = eventful_run(model)
    monkeypatch.setattr(engine, "packed", lambda value: value)
    monkeypatch.setattr(kernel, "run", kernel.step_through)
    for found, expected in zip(compiled, eventful_run(model), strict=True):
        np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
        np.testing.assert_allclose(found.std, expected.std, rtol=1e-3)
        assert found.status == expected.status
