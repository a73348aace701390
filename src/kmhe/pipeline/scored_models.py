"""The models that the stage `evaluate` and the campaigns score."""

from collections.abc import Sequence

from kmhe.errors import KmheError, warn
from kmhe.fitting.methods import get_method
from kmhe.fitting.rebuilding import rebuild
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import CHOSEN, Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.record_file import read_record
from kmhe.storage.model_file import read_model


def scored_models(params: Params, folders: Folders, methods: Sequence[str]) -> dict[str, Fitted]:
    """Each method's model, and the same for each of `evaluate.horizons`, by their labels."""
    models = {name: read_model(folders.model(name)) for name in methods}
    for name in methods:
        if name == CHOSEN:
            continue
        model = models[name]
        if name != model.details.method:
            warn(f"The {name} model failed its checks, so its figures are those of {model.details.method}.")
        for horizon in params.evaluate.horizons:
            hankel = read_record(folders.record(get_method(name).hankel_record)).episodes
            validation = read_record(folders.record("validation")).episodes
            models[f"{name} N={horizon}"] = rebuild(model, hankel, validation, horizon, lift_source(folders, model))
    return models


def lift_source(folders: Folders, model: Fitted) -> Fitted:
    """The model whose lift `model` is rebuilt with: itself, or for a blend the `koopman` model of the same network."""
    method = get_method(model.details.method)
    name = method.lift_method.name
    if name == method.name:
        return model
    source = read_model(folders.model(name)) if folders.model(name).exists() else None
    if source is None or source.details.provenance.lift_sha256 != model.details.provenance.lift_sha256:
        raise KmheError(
            f"{folders.model(name)}: does not hold the network of the {method.name} model, which is rebuilt from it. "
            f"Run `python -m kmhe.pipeline build {name}`, and the same for {method.name}."
        )
    return source
