"""Try a candidate against the champion on held-out rows, as a plant has them: with its noisy lab values for truth."""

from pathlib import Path

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.evaluation.trials import score_model
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import file_hash, read_record
from kmhe.records.record import Episode, Record, Scaling
from kmhe.tracking import registry
from kmhe.tracking.runs import tracked_run

_ROLES = Episode._fields


def promote(candidate: Fitted, held_out: Path) -> str:
    """Register the candidate, move the alias if it is better, and say what was decided and why."""
    record, before = read_record(held_out), registry.champion_version()
    if not _fits(candidate, record):
        raise KmheError(f"{held_out}: has other columns than the candidate. Promote a model of this plant.")
    version = registry.register_model(candidate)
    if before in (None, version):
        return f"Version {version} is the champion{' already' if before else ', as there was none'}."
    if registry.was_rolled_back(version):
        return f"Version {version} was rolled back, so {before} stays the champion. {_by_hand(version)}"

    champion = registry.load_registered(f"models:/{registry.NAME}/{before}")
    tags = {"data_test": file_hash(held_out)}
    with tracked_run("promote", params={"candidate": version, "champion": before}, tags=tags) as run:
        if _fits(champion, record):
            # The record's own scale favours neither model.
            std = Scaling.of(record.episodes).states.std
            new, old = (_armse(model, record, std) for model in (candidate, champion))
            run.log_metrics({"candidate_armse": new, "champion_armse": old})
            better, why = new < old, f"ARMSE {new:.5g} against {old:.5g} on {held_out}."
        else:
            better, why = False, f"the champion has other columns than {held_out}. {_by_hand(version)}"
        decision = f"Version {version} {'replaces' if better else 'does not replace'} version {before}: {why}"
        (registry.make_champion if better else registry.record_decision)(version, decision)
    return decision


def _by_hand(version: str) -> str:
    return f"To choose it all the same: make rollback VERSION={version}"


def _fits(model: Fitted, record: Record) -> bool:
    """Whether the record holds all that the model reads, and just the states that it estimates."""
    needs = all(set(getattr(model.columns, role)) <= set(getattr(record.columns, role)) for role in _ROLES)
    return needs and len(model.columns.states) == len(record.columns.states)


def _armse(model: Fitted, record: Record, std: Array) -> float:
    order = [[getattr(record.columns, role).index(name) for name in getattr(model.columns, role)] for role in _ROLES]
    episodes = [Episode(*(block[:, at] for block, at in zip(e, order, strict=True))) for e in record.episodes]
    return float(score_model(model, episodes, std[order[-1]], guess=False).armse.mean())
