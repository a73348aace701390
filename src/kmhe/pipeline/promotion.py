"""Register a candidate, and decide whether it becomes the champion."""

from typing import NamedTuple

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.pipeline.held_out import HeldOut
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.vetting import LINEAR, objection, why_not_judged
from kmhe.storage.model_file import read_model
from kmhe.tracking import registry
from kmhe.tracking.runs import tracked_run


class Decision(NamedTuple):
    version: str
    text: str
    is_unfit: bool = False  # it was turned down for a fault of its own, which deserves a warning
    is_repeated: bool = False  # the version had been judged before


def promote(candidate: Fitted, folders: Folders, held_out: HeldOut | None = None) -> Decision:
    """Move the alias to the candidate if it is fit, and better than the champion.

    They are judged on `held_out`, or else on the test record in `folders`.
    """
    held_out = held_out or HeldOut.of(folders)
    if not held_out.fits(candidate):
        raise KmheError("The candidate's columns or period differ from the project's data. Fit it on those data.")
    version = registry.register_model(candidate)
    is_repeated = registry.was_judged(version)
    return _judge(candidate, version, held_out)._replace(is_repeated=is_repeated)


def _judge(candidate: Fitted, version: str, held_out: HeldOut) -> Decision:
    before = registry.champion_version()
    if before == version:
        return Decision(version, f"Version {version} is the champion already.")
    if registry.was_rolled_back(version):
        return Decision(version, f"Version {version} was rolled back by hand, so {before} stays. {_by_hand(version)}")
    if not held_out.is_known(candidate):
        return _turn_down(version, f"it does not say whether it was fitted on the {held_out}. Fit it again.")
    if fault := objection(candidate, held_out):
        return _turn_down(version, fault)
    if before is None:
        return _decide(version, True, f"Version {version} is the champion, as there was none.")
    better, why = _contest(candidate, version, before, held_out)
    verb = "replaces" if better else "does not replace"
    return _decide(version, better, f"Version {version} {verb} version {before}: {why}")


def promote_or_linear(candidate: Fitted, folders: Folders) -> list[Decision]:
    """If the candidate is unfit, the linear model of the same records is put forward in its place."""
    first = promote(candidate, folders)
    return [first, promote(read_model(folders.model(LINEAR)), folders)] if first.is_unfit else [first]


def enter(candidate: Fitted, folders: Folders, slack: float = 0.0) -> Decision:
    """Register the candidate. It becomes champion only if it is fit and there is none; it unseats nobody."""
    version = registry.register_model(candidate)
    before = registry.champion_version()
    if before == version:
        return Decision(version, f"Version {version} is the champion.")
    held_out = HeldOut.of(folders) if folders.record("test").exists() else None
    if held_out and not held_out.fits(candidate):
        held_out = None
    if fault := objection(candidate, held_out, slack):
        return _turn_down(version, fault)
    if before is None:
        return _decide(version, True, f"Version {version} is the champion, as there was none.")
    return Decision(version, f"To try it against the champion, version {before}: python -m flows promote")


def _contest(candidate: Fitted, version: str, before: str, held_out: HeldOut) -> tuple[bool, str]:
    try:
        champion = registry.load_registered(registry.version_uri(before))
    except registry.LostModel:
        return True, "the files of that version are gone."
    if not held_out.fits(champion):
        return False, f"the champion's columns or period differ from the data's. {_by_hand(version)}"
    rows = held_out.unseen([candidate, champion])
    if rows is None:
        reason = why_not_judged("the champion", champion, held_out)
        return False, f"{reason}, so wait for newer ones. {_by_hand(version)}"
    new, old = (held_out.score(model, rows).armse for model in (candidate, champion))
    params = {"candidate": version, "champion": before}
    judged_on = held_out.describe(rows)
    tags = {"data_test": held_out.digest, "judged_on": judged_on}
    with tracked_run("promote", params=params, tags=tags) as run:
        run.log_metrics({"candidate_armse": new, "champion_armse": old, "lab_rows": rows.sum()})
    figures = f"ARMSE {new:.4g} against {old:.4g} on {judged_on}"
    if held_out.is_known(champion):
        return new < old, f"{figures}. Neither was fitted on them."
    # Having seen the rows could only help the champion, so a win over it stands.
    verdict = f"{figures}. The champion does not say whether it was fitted on them."
    return new < old, verdict if new < old else f"{verdict} {_by_hand(version)}"


def _decide(version: str, wins: bool, text: str) -> Decision:
    if wins:
        registry.make_champion(version, text)
    else:
        registry.record_decision(version, text)
    return Decision(version, text)


def _turn_down(version: str, fault: str) -> Decision:
    text = f"Version {version} is not made champion: {fault} {_by_hand(version)}"
    return _decide(version, False, text)._replace(is_unfit=True)


def _by_hand(version: str) -> str:
    return f"To choose it all the same: python -m flows use {version}"
