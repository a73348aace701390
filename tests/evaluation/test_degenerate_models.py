"""What `kmhe inspect` says of models that lack inputs, sensors or anything to estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.evaluation.inspection import describe, fit_summary
from kmhe.model import parts_of


def words(text):
    return " ".join(text.split())


def test_beating_the_mean_of_other_blocks_is_not_enough():
    model = tank.fitted()
    spread = model.scaling.states.std[0]
    validation = model.details.validation
    validation = replace(
        validation, rmse=validation.rmse | {"NH4": spread}, rmse_of_mean=validation.rmse_of_mean | {"NH4": 1.3 * spread}
    )
    assert "poorly estimated NH4 (" in words(describe(model.with_details(validation=validation)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_inputs_and_a_constant_state():
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(size=100), "x": 0.1})
    text = words(describe(parts_of(kmhe.fit(table, sensors="a", states="x", method="memory"))))
    assert "excitation does not apply, since there are no inputs" in text
    assert "poorly estimated cannot be told: x does not vary" in text


def test_no_sensors():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "x"])
    model = parts_of(kmhe.fit(table, inputs="a", states="x", method="memory"))
    assert "the inputs add next to nothing for x" in fit_summary(model)
    text = words(describe(model))
    assert "inputs have rank 1 of the 1" in text and "hidden states all, since there are no sensors" in text
    assert "the sensors" not in text
