"""The sections of params.yaml that the flows read."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveInt, model_validator

from kmhe.pipeline.method_params import MethodName
from kmhe.storage.sections import Section, Share

Port = Annotated[int, Field(ge=1, le=65535)]


def _distinct(values: tuple[object, ...]) -> tuple[object, ...]:
    if not values or len(set(values)) < len(values):
        raise ValueError("give one value or more, each once")
    return values


_Distinct = AfterValidator(_distinct)


class Estimation(Section):
    horizons: Annotated[tuple[PositiveInt, ...], _Distinct] = (3, 4, 5, 6, 7)
    solver: Literal["condensed", "reference"] = "condensed"
    reference_steps: PositiveInt = 3


class Sensitivity(Section):
    levels: Annotated[tuple[Share, ...], _Distinct] = (1e-5, 1e-4, 1e-3, 1e-2)
    retrain: bool | tuple[MethodName, ...] = False
    vary: Literal["noise", "instruments"] = "noise"
    error_factors: Annotated[tuple[Annotated[float, Field(ge=0, le=10)], ...], _Distinct] = (0, 0.33, 1, 2)

    def retrains(self, method: str) -> bool:
        return self.retrain if isinstance(self.retrain, bool) else method in self.retrain


class Campaigns(Section):
    methods: Annotated[tuple[MethodName, ...], _Distinct] = ("koopman", "linear", "wolff", "paper")
    influent: str = "dry"
    workers: PositiveInt | None = None
    estimation: Estimation = Estimation()
    sensitivity: Sensitivity = Sensitivity()


class Schedules(Section):
    estimation: str | None = "0 2 * * 0"
    sensitivity: str | None = "0 3 * * 0"
    retrain: str | None = "0 1 * * 0"
    live: str | None = "*/15 * * * *"
    timezone: str = "UTC"
    prefect_port: Port = 4200
    mlflow_port: Port = 5000


class Live(Section):
    table: Path | None = None
    out: Path = Path("data/live/estimates.csv")
    state: Path = Path("data/live/estimator.state")
    labs: Path | None = None
    lab_delay: str | float | None = None
    lab_reported: str | None = None
    retrain_on_alarm: bool = False

    @model_validator(mode="after")
    def _labs_can_be_used(self) -> "Live":
        if self.lab_delay is not None and self.lab_reported:
            raise ValueError("lab_delay and lab_reported both say when a result is known; give one")
        if self.labs is None and (self.lab_delay is not None or self.lab_reported or self.retrain_on_alarm):
            raise ValueError("lab_delay, lab_reported and retrain_on_alarm need labs, the file of lab results")
        return self
