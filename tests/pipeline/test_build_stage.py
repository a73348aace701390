"""The stage `build` on a user's tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kmhe
from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params

CASES = Path(__file__).parents[1] / "fitting" / "cases"


@pytest.mark.parametrize("method", ["linear", "wolff"])
def test_a_lab_that_always_samples_at_nine_does_not_shift_the_estimates(method, tmp_path):
    roles = {"inputs": ["air"], "sensors": ["DO", "pH", "ORP"], "states": ["NH4", "NO3"]}
    params = Params.model_validate({"data": {"source": "tables", "tables": {"path": CASES / "lab-at-nine", **roles}}})
    folders, test = Folders(work=tmp_path, models=tmp_path), pd.read_csv(CASES / "base" / "test.csv")
    make_data(params, folders)
    build_model(params, folders, method)
    errors = kmhe.load(folders.model(method)).estimate(test)["NH4"] - test["NH4"]
    assert np.sqrt((errors**2).mean()) < 0.25
