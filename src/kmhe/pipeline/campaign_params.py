"""The sections of params.yaml that the flows read."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveInt

from kmhe.pipeline.section import Section, Share

Method = Literal["koopman", "linear", "paper", "wolff"]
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
    retrain: bool = False


class Campaigns(Section):
    methods: Annotated[tuple[Method, ...], _Distinct] = ("koopman", "linear", "paper", "wolff")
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
