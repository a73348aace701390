"""The cells of the two campaigns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from kmhe.arrays import Array
from kmhe.campaigns.cells import Cell
from kmhe.campaigns.hashing import digest
from kmhe.errors import KmheError
from kmhe.evaluation.trials import make_trials
from kmhe.fitting.methods import get_method
from kmhe.mbr.instruments import FIELD_ERRORS, Instruments
from kmhe.mbr.simulation import simulate
from kmhe.online.fitted import Fitted
from kmhe.pipeline.error_scale import error_scale, read_error_scale
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Data, Params, RunSize, load_params
from kmhe.pipeline.record_file import read_record, read_test
from kmhe.pipeline.scored_models import lift_source
from kmhe.records.record import Episode
from kmhe.storage.model_file import read_model
from kmhe.threads import in_threads

_PAPER_PARAMS = Path("benchmarks/paper/params.yaml")
_PAPER_FOLDERS = Folders(work=Path("data/paper"))


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    name: str
    cells: Sequence[Cell]
    settings: dict[str, Any]
    notes: Sequence[str]

    @property
    def key(self) -> str:
        return digest(self.name, self.settings, [cell.key for cell in self.cells])


class _Source(NamedTuple):
    """A method's model, and the pipeline that made it."""

    model: Fitted
    params: Params
    folders: Folders


def estimation_campaign(params: Params) -> Campaign:
    plan = params.campaigns.estimation
    simulated = params.data.source == "simulated"
    sources, notes = _sources(params)
    data = params.data
    trials = (
        _trials(params, data.noise, data.disturbance, data.instruments) if simulated else read_test(Folders()).episodes
    )
    if plan.solver == "reference":
        notes.append(f"SCS ran for only {plan.reference_steps} full windows of one trial, so ignore its errors.")

    cells = []
    std = _error_scale(sources)
    for method, source in sources.items():
        records = _stored_records(method, source)
        lift = lift_source(source.folders, source.model)
        for n in plan.horizons:
            shown = [trials[0].cut(0, n + 1 + plan.reference_steps)] if plan.solver == "reference" else trials
            cell = Cell(method, "N", n, source.model, n, records, shown, std)
            cells.append(replace(cell, guess=simulated, solver=plan.solver, lift_source=lift))
    name = "estimation" if plan.solver == "condensed" else "estimation-reference"
    return Campaign(name, cells, _settings(params, sources) | {"solver": plan.solver}, notes)


def sensitivity_campaign(params: Params) -> Campaign:
    if params.data.source != "simulated":
        raise KmheError("The sensitivity campaign varies the simulated plant's noise: it needs data.source: simulated.")
    plan = params.campaigns.sensitivity
    sources, notes = _sources(params)
    if plan.vary == "instruments":
        return _instruments_campaign(params, sources, notes)
    std = _error_scale(sources)
    trials = {mu: _trials(params, mu, mu, params.data.instruments) for mu in plan.levels}

    @cache
    def record(influent: str, instruments: Instruments, size: RunSize, mu: float) -> list[Episode]:
        return [simulate(influent, size.steps, size.seed, noise=mu, disturbance=mu, instruments=instruments).recorded]

    def records_at(data: Data, names: Sequence[str], mu: float) -> dict[str, list[Episode]]:
        return {name: record(data.influent, data.instruments, data.runs[name], mu) for name in names}

    cells = []
    for method, (model, own, folders) in sources.items():
        trainer = get_method(method).lift_method
        retraining = own if trainer.TrainingSettings and plan.retrains(method) else None
        names = [get_method(method).hankel_record, "validation"]
        if retraining:
            names += ["offline", *trainer.training_records]
        lift = lift_source(folders, model)
        by_level = in_threads(partial(records_at, own.data, names), plan.levels)
        for mu, records in zip(plan.levels, by_level, strict=True):
            cell = Cell(method, "mu", mu, model, model.problem.horizon, records, trials[mu], std)
            cells.append(replace(cell, retraining=retraining, lift_source=lift))
    return Campaign("sensitivity", cells, _settings(params, sources) | {"retrain": plan.retrain}, notes)


def _instruments_campaign(params: Params, sources: dict[str, _Source], notes: list[str]) -> Campaign:
    """The models as they are, with no guess, on trials whose instruments have a multiple of the field's errors."""
    data = params.data
    errors = data.evaluation.field or FIELD_ERRORS
    std = _error_scale(sources)
    trials = {
        factor: _trials(params, data.noise, data.disturbance, replace(data.instruments, errors=errors.times(factor)))
        for factor in params.campaigns.sensitivity.error_factors
    }
    cells = [
        Cell(method, "errors", factor, source.model, source.model.problem.horizon, {}, trials[factor], std, guess=False)
        for method, source in sources.items()
        for factor in trials
    ]
    gains = f"{errors.sensors.gain:.1%} for sensors, {errors.analysers.gain:.1%} for analysers"
    return Campaign("sensitivity-instruments", cells, _settings(params, sources) | {"gain_errors_at_1": gains}, notes)


def _sources(params: Params) -> tuple[dict[str, _Source], list[str]]:
    sources: dict[str, _Source] = {}
    notes = []
    for method in params.campaigns.methods:
        path = Folders().model(method)
        of_paper = get_method(method).of_paper
        if of_paper and params.data.source != "simulated":
            notes.append(f"Skipped {method}: it is a model of the simulated plant.")
        elif of_paper and params.data.instruments.installed:
            notes.append(f"Skipped {method}: it is a model of the plant with every instrument.")
        elif of_paper and not _PAPER_PARAMS.exists():
            notes.append(f"Skipped {method}: `make paper` makes it, in a checkout of kmhe.")
        elif not path.exists():
            maker = "make paper" if of_paper else f"python -m kmhe.pipeline build {method}"
            notes.append(f"Skipped {method}: there is no {path}. `{maker}` makes it.")
        elif of_paper:
            sources[method] = _Source(read_model(path), load_params(_PAPER_PARAMS), _PAPER_FOLDERS)
        else:
            sources[method] = _Source(read_model(path), params, Folders())
    for method, source in sources.items():
        if (stand_in := source.model.details.method) != method:
            notes.append(f"The {method} model failed its checks, so the figures for {method} are those of {stand_in}.")
    if not sources:
        raise KmheError(
            "\n".join(["There is no model to run a campaign on. `dvc repro` makes the usual ones.", *notes])
        )
    return sources, notes


def _error_scale(sources: dict[str, _Source]) -> Array:
    """One for all methods, so that their errors compare."""
    return error_scale(Folders(), next(iter(sources.values())).model)


def _settings(params: Params, sources: dict[str, _Source]) -> dict[str, Any]:
    first_method = next(iter(sources))
    if params.data.source != "simulated":
        has_scale = bool(read_error_scale(Folders()))
        return {"trials": "test record", "scaled_as": "the offline record" if has_scale else first_method}
    plan = params.data.evaluation
    trials = {"influent": params.campaigns.influent, "trials": plan.trials, "steps": plan.steps, "seed": plan.seed}
    return trials | {"scaled_as": f"a {plan.scale.influent} run" if plan.scale else first_method}


def _trials(params: Params, noise: float, disturbance: float, instruments: Instruments) -> Sequence[Episode]:
    plan = params.data.evaluation
    return make_trials(params.campaigns.influent, plan.trials, plan.steps, plan.seed, noise, disturbance, instruments)


def _stored_records(method: str, source: _Source) -> dict[str, Sequence[Episode]]:
    records: dict[str, Sequence[Episode]] = {}
    for name in (get_method(method).hankel_record, "validation"):
        record = read_record(source.folders.record(name))
        if record.columns != source.model.columns:
            raise KmheError(
                f"{source.folders.record(name)}: its columns are not those of the {method} model. Run `dvc repro`."
            )
        records[name] = record.episodes
    return records
