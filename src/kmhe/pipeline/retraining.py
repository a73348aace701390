"""The pipeline's stages on the data as they are now, apart from what DVC keeps track of."""

from pathlib import Path

from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.choose_stage import choose
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import CHOSEN, Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.train_stage import train
from kmhe.pipeline.vetting import LINEAR

RETRAINING = Folders(work=Path("data/retrain"), models=Path("data/retrain/models"))


def make_candidate(params: Params) -> Path:
    """Also builds the linear model that the candidate has to beat."""
    make_data(params, RETRAINING)
    build_model(params, RETRAINING, LINEAR)
    train(params, RETRAINING, "koopman")
    build_model(params, RETRAINING, "koopman")
    choose(params, RETRAINING)
    return RETRAINING.model(CHOSEN)
