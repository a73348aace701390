"""The cells of the two campaigns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from kmhe.campaigns.cells import Cell
from kmhe.campaigns.hashing import digest
from kmhe.errors import KmheError
from kmhe.evaluation.trials import make_trials
from kmhe.mbr.simulation import simulate
from kmhe.online.fitted import Fitted
from kmhe.pipeline.error_scale import error_scale
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import Folders, read_record
from kmhe.pipeline.params import Params, RunSize, load_params
from kmhe.records.record import Episode
from kmhe.storage.model_file import read_model

_PAPER_PARAMS, _PAPER_FOLDERS = Path("benchmarks/paper/params.yaml"), Folders(work=Path("data/paper"))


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
    plan, simulated = params.campaigns.estimation, params.data.source == "simulated"
    sources, notes = _sources(params)
    first, settings = next(iter(sources.values())).model, _settings(params, sources) | {"solver": plan.solver}
    if simulated:
        trials = _trials(params, params.data.noise, params.data.disturbance)
    else:
        trials = read_record(Folders().record("test")).episodes
    if plan.solver == "reference":
        notes.append(
            f"SCS ran {plan.reference_steps} steps past the first full window of one trial: read its times only."
        )

    cells, std = [], error_scale(Folders(), first)
    for method, source in sources.items():
        records = _stored_records(method, source)
        for n in plan.horizons:
            shown = [trials[0].cut(0, n + 1 + plan.reference_steps)] if plan.solver == "reference" else trials
            cells.append(Cell(method, "N", n, source.model, n, records, shown, std, simulated, plan.solver))
    return Campaign("estimation" if plan.solver == "condensed" else "estimation-reference", cells, settings, notes)


def sensitivity_campaign(params: Params) -> Campaign:
    if params.data.source != "simulated":
        raise KmheError("The sensitivity campaign varies the simulated plant's noise: it needs data.source: simulated.")
    plan = params.campaigns.sensitivity
    sources, notes = _sources(params)
    std = error_scale(Folders(), next(iter(sources.values())).model)
    trials = {mu: _trials(params, mu, mu) for mu in plan.levels}

    @cache
    def record(influent: str, size: RunSize, mu: float) -> list[Episode]:
        return [simulate(influent, size.steps, size.seed, noise=mu, disturbance=mu).recorded]

    cells = []
    for method, (model, own, _) in sources.items():
        for_training = pipeline_method(method).training_records if plan.retrains(method) else ()
        names, horizon = (pipeline_method(method).hankel_record, "validation", *for_training), model.problem.horizon
        retraining = own if for_training else None
        for mu in plan.levels:
            records = {name: record(own.data.influent, own.data.runs[name], mu) for name in names}
            cells.append(Cell(method, "mu", mu, model, horizon, records, trials[mu], std, retraining=retraining))
    return Campaign("sensitivity", cells, _settings(params, sources) | {"retrain": plan.retrain}, notes)


def _sources(params: Params) -> tuple[dict[str, _Source], list[str]]:
    sources: dict[str, _Source] = {}
    notes = []
    for method in params.campaigns.methods:
        path, of_paper = Folders().model(method), pipeline_method(method).of_paper
        if of_paper and params.data.source != "simulated":
            notes.append(f"Skipped {method}: it is a model of the simulated plant.")
        elif of_paper and not _PAPER_PARAMS.exists():
            notes.append(f"Skipped {method}: `make paper` makes it, in a checkout of kmhe.")
        elif not path.exists():
            maker = "make paper" if of_paper else "dvc repro"
            notes.append(f"Skipped {method}: there is no {path}. `{maker}` makes it.")
        elif of_paper:
            sources[method] = _Source(read_model(path), load_params(_PAPER_PARAMS), _PAPER_FOLDERS)
        else:
            sources[method] = _Source(read_model(path), params, Folders())
    if not sources:
        raise KmheError("\n".join(["There is no model to run a campaign on.", *notes]))
    return sources, notes


def _settings(params: Params, sources: dict[str, _Source]) -> dict[str, Any]:
    plan = params.data.evaluation
    trials = {"influent": params.campaigns.influent, "trials": plan.trials, "steps": plan.steps, "seed": plan.seed}
    scale = f"a {plan.scale.influent} run" if plan.scale and params.data.source == "simulated" else next(iter(sources))
    return (trials if params.data.source == "simulated" else {"trials": "test record"}) | {"scaled_as": scale}


def _trials(params: Params, noise: float, disturbance: float) -> Sequence[Episode]:
    plan = params.data.evaluation
    return make_trials(params.campaigns.influent, plan.trials, plan.steps, plan.seed, noise, disturbance)


def _stored_records(method: str, source: _Source) -> dict[str, Sequence[Episode]]:
    records: dict[str, Sequence[Episode]] = {}
    for name in (pipeline_method(method).hankel_record, "validation"):
        record = read_record(source.folders.record(name))
        if record.columns != source.model.columns:
            raise KmheError(
                f"{source.folders.record(name)}: has other columns than the {method} model. Run `dvc repro`."
            )
        records[name] = record.episodes
    return records
