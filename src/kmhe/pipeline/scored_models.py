"""The models that the stage `evaluate` scores."""

from collections.abc import Sequence

from kmhe.errors import warn
from kmhe.fitting.rebuilding import rebuild
from kmhe.online.fitted import Fitted
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import CHOSEN, Folders, read_record
from kmhe.pipeline.params import Params
from kmhe.storage.model_file import read_model


def scored_models(params: Params, folders: Folders, methods: Sequence[str]) -> dict[str, Fitted]:
    models = {method: read_model(folders.model(method)) for method in methods}
    for method, model in models.items():
        if method not in (CHOSEN, model.details.method):
            warn(f"The {method} model gave way to {model.details.method}, so the figures of '{method}' are of that.")
    for method in [method for method in methods if method != CHOSEN] if params.evaluate.horizons else ():
        hankel, validation = (
            read_record(folders.record(name)).episodes for name in (pipeline_method(method).hankel_record, "validation")
        )
        for horizon in params.evaluate.horizons:
            models[f"{method} N={horizon}"] = rebuild(models[method], hankel, validation, horizon)
    return models
