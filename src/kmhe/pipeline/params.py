"""params.yaml, typed. A key that a file leaves out takes the value written here, which never changes."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from kmhe.mbr.instruments import EXACT, PRESETS, Errors, Instruments
from kmhe.pipeline.campaign_params import Campaigns, Live, Schedules
from kmhe.pipeline.method_params import Build, Train
from kmhe.storage.sections import Section, Share, parse_sections
from kmhe.storage.settings_file import read_params_file
from kmhe.tables.options import ReadingOptions, reading_options
from kmhe.tracking.naming import check_name, use_name_of

VERSION = 1


class RunSize(Section):
    steps: PositiveInt
    seed: NonNegativeInt


class ScaleRun(RunSize):
    influent: str


class Trials(Section):
    influents: Annotated[tuple[str, ...], Field(min_length=1)] = ("dry", "wet")
    trials: PositiveInt = 10
    steps: PositiveInt = 672
    seed: NonNegativeInt = 1000
    scale: ScaleRun | None = None  # the run whose standard deviations errors are divided by; else each model's own
    field: Errors | None = None  # with these, each set of trials is scored a second time, from no guess


class Tables(Section):
    path: Path = Path("data/tables")
    inputs: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    time: tuple[str, ...] | None = None
    missing: tuple[str, ...] = ()
    # The other options of `kmhe fit` for reading tables.
    period: str | None = None
    exclude: tuple[str, ...] = ()
    where: dict[str, str] | None = None
    batch: str | None = None
    zone: str | None = None
    long: tuple[str, ...] = ()
    good: tuple[str, ...] = ()
    on_change: tuple[str, ...] = ()
    lab_time: tuple[str, ...] = ()
    lab_values: str | dict[str, str] | None = None
    composite: str | dict[str, str] | None = None
    dates: str | None = None
    grid: str | None = None
    unit: dict[str, str] | None = None
    rename: dict[str, str] | None = None
    angle: tuple[str, ...] = ()
    counter: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    lab_shift: str | float | None = None
    not_detected: str | float | dict[str, str | float] | None = None
    validation_share: Annotated[float, Field(gt=0, lt=0.5)] = 0.15
    test_share: Annotated[float, Field(gt=0, lt=0.5)] = 0.15

    @property
    def reading(self) -> ReadingOptions:
        return reading_options(**{name: value for name, value in self if name in vars(ReadingOptions())})

    @model_validator(mode="after")
    def _can_be_read(self) -> "Tables":
        self.reading  # noqa: B018 - it checks the options
        return self


class Data(Section):
    source: Literal["simulated", "tables"] = "simulated"
    influent: str = "wet"
    noise: Share = 0.01
    disturbance: Share = 0.0
    instruments: Instruments = EXACT
    offline: RunSize = RunSize(steps=43008, seed=1)
    validation: RunSize = RunSize(steps=10752, seed=2)
    test: RunSize = RunSize(steps=1344, seed=3)
    hankel_training: RunSize = RunSize(steps=5000, seed=4)
    hankel_estimation: RunSize = RunSize(steps=1344, seed=5)
    evaluation: Trials = Trials()
    tables: Tables = Tables()

    @property
    def runs(self) -> dict[str, RunSize]:
        return {name: value for name, value in self if isinstance(value, RunSize)}

    @field_validator("instruments", mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        if isinstance(given, str) and given not in PRESETS:
            raise ValueError(f"{given!r} is no preset; give one of {', '.join(PRESETS)}, or the keys of your own")
        return PRESETS[given] if isinstance(given, str) else given

    @field_validator("offline", "validation", "test", "hankel_training", "hankel_estimation", mode="before")
    @classmethod
    def _with_usual_size(cls, given: Any, about: ValidationInfo) -> Any:
        usual = cls.model_fields[str(about.field_name)].default
        return dict(usual) | given if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _seeds_are_independent(self) -> "Data":
        first = self.evaluation.seed
        taken = dict.fromkeys(range(first, first + self.evaluation.trials), "evaluation")
        for name, run in self.runs.items():
            if taken.setdefault(run.seed, name) != name:
                raise ValueError(f"{name} and {taken[run.seed]} share the seed {run.seed}; give each its own")
        return self


class Evaluate(Section):
    horizons: tuple[PositiveInt, ...] = ()


class Params(Section):
    version: Literal[1] = 1
    name: Annotated[str, AfterValidator(check_name)] | None = None  # see `kmhe.tracking.naming`
    data: Data = Data()
    train: Train = Field(default_factory=Train)
    build: Build = Field(default_factory=Build)
    evaluate: Evaluate = Evaluate()
    campaigns: Campaigns = Campaigns()
    schedules: Schedules = Schedules()
    live: Live = Live()


def load_params(path: str | Path = "params.yaml") -> Params:
    return parse_sections(Params, VERSION, read_params_file(path), path)


def open_project(path: str | Path = "params.yaml") -> Params:
    """As `load_params`, for a command: MLflow and Prefect then go by the name in that file."""
    params = load_params(path)
    use_name_of(path)
    return params
