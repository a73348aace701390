"""A project's params.yaml at a size that runs in seconds."""

from ruamel.yaml import YAML

SIZES = {"offline": 1500, "validation": 300, "test": 100, "hankel_training": 300, "hankel_estimation": 400}
TINY = {f"data.{name}.steps": steps for name, steps in SIZES.items()} | {
    "data.influent": "wet",  # in which a short validation record resembles the training record, so koopman is kept
    "data.evaluation": {"influents": ["dry"], "trials": 2, "steps": 40, "seed": 1000},
    "train.koopman.epochs": 2,
    "train.koopman.updates_per_epoch": 10,
    "build.linear.horizons": [2],
    "campaigns.workers": 1,
    "campaigns.estimation.horizons": [2],
}


def shrink(path, more=()):
    params = YAML().load(path)
    for key, value in (TINY | dict(more)).items():
        *sections, name = key.split(".")
        section = params
        for part in sections:
            section = section.setdefault(part, {})
        section[name] = value
    YAML().dump(params, path)
