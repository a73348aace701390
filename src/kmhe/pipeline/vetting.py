"""Whether a model is fit to be champion at all, whatever the present champion is like."""

import numpy as np

from kmhe.online.fitted import Fitted
from kmhe.pipeline.held_out import HeldOut
from kmhe.storage.model_file import read_model

LINEAR = "linear"
_DIVERGED = 20.0  # ARMSE; answering the mean scores about 1


def objection(model: Fitted, held_out: HeldOut | None, slack: float = 0.0) -> str | None:
    """Why not, if there is a reason. The error may exceed the linear model's by the share `slack`."""
    validation = model.details.validation
    if validation and not validation.armse < _DIVERGED:
        return f"it is unstable: its ARMSE in validation was {validation.armse:.5g}."
    if held_out is None:
        return _by_its_validation(model)
    linear = _linear_rival(model, held_out)
    rows = held_out.unseen([model, *filter(None, [linear])])
    if rows is None:
        return f"{why_not_judged('it', model, held_out)}, which therefore cannot judge it."
    judged_on = held_out.describe(rows)
    score = held_out.score(model, rows)
    if not score.is_stable:
        return f"it is unstable: its estimates run far beyond all lab values (ARMSE {score.armse:.4g} on {judged_on})."
    rivals = {"the mean": (score.armse_of_mean, 0.0)}
    if linear:
        rivals["the linear model"] = (held_out.score(linear, rows).armse, slack)
    for rival, (error, share) in rivals.items():
        if not score.armse < (1 + share) * error:
            return f"it is no better than {rival}: ARMSE {score.armse:.4g} against {error:.4g} on {judged_on}."
    return None


def why_not_judged(who: str, model: Fitted, held_out: HeldOut) -> str:
    rows = "newer rows than" if held_out.is_older_than(model) else "the rows of"
    return f"{who} was fitted on {rows} the project's newest test ({held_out})"


def _linear_rival(model: Fitted, held_out: HeldOut) -> Fitted | None:
    path = held_out.folders.model(LINEAR)
    if model.details.method == LINEAR or not path.exists():
        return None
    linear = read_model(path)
    return linear if held_out.fits(linear) and held_out.unseen([linear]) is not None else None


def _by_its_validation(model: Fitted) -> str | None:
    """Where there is no test record."""
    validation = model.details.validation
    if validation is None:
        return "it was never validated, and there is no test record to judge it on."
    pairs = [(validation.rmse.get(name), validation.rmse_of_mean.get(name)) for name in model.columns.states]
    ratios = [own / mean for own, mean in pairs if own is not None and mean]
    if ratios and not np.mean(ratios) < 1:
        return f"it is no better than the mean: in validation its error was {np.mean(ratios):.3g} times the mean's."
    return None
