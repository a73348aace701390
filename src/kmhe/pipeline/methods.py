"""The pipeline's methods: which records and which sections of params.yaml each one uses."""

from collections.abc import Callable
from dataclasses import dataclass

from kmhe.errors import KmheError
from kmhe.fitting.methods import KOOPMAN, LINEAR, PAPER, WOLFF, Method
from kmhe.mhe.tuning import NoiseVariances, Tuning
from kmhe.pipeline.params import Params
from kmhe.training.settings import KoopmanSettings, PaperSettings


@dataclass(frozen=True)
class PipelineMethod:
    method: Method
    hankel_record: str
    tunings: Callable[[Params], list[Tuning]]  # one, or one for each horizon to search
    training_records: tuple[str, ...] = ()  # none if it has no lift to train
    settings: Callable[[Params], KoopmanSettings | PaperSettings] | None = None
    of_paper: bool = False  # made by `make paper`


PIPELINE_METHODS = {
    entry.method.name: entry
    for entry in (
        PipelineMethod(KOOPMAN, "offline", lambda p: [p.build.koopman], ("offline",), lambda p: p.train.koopman),
        PipelineMethod(LINEAR, "offline", lambda p: [NoiseVariances(horizon) for horizon in p.build.linear.horizons]),
        PipelineMethod(
            PAPER,
            "hankel_estimation",
            lambda p: [p.build.paper],
            ("offline", "hankel_training"),
            lambda p: p.train.paper,
            of_paper=True,
        ),
        PipelineMethod(WOLFF, "hankel_estimation", lambda p: [p.build.paper], of_paper=True),
    )
}


def pipeline_method(name: str) -> PipelineMethod:
    if name not in PIPELINE_METHODS:
        raise KmheError(f"There is no method {name!r}. Choose one of {', '.join(PIPELINE_METHODS)}.")
    return PIPELINE_METHODS[name]
