"""The models among which `fit` chooses, each as a recipe that can be run on a part of the record or on all of it."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

from kmhe.errors import KmheError, needs_extra
from kmhe.fitting.building import Signals, build
from kmhe.fitting.linear_tuning import Fold, horizons_for, tune_linear
from kmhe.fitting.methods import KOOPMAN, LINEAR, PAPER
from kmhe.mhe.lift import Lift
from kmhe.mhe.tuning import PaperWeights, Slacks
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted
from kmhe.online.provenance import Provenance
from kmhe.records.record import Episode
from kmhe.training.settings import KoopmanSettings, PaperSettings

Episodes = Sequence[Episode]

_TIE = 0.02  # about what a validation split can resolve
_ROWS_FOR_LARGE, _ROWS_FOR_LARGE_ONLY = 1000, 20_000
_ROWS_PER_EPOCH, _EPOCHS = 900, (3, 40)
_PAPER_UPDATES, _PAPER_HANKEL_ROWS = 1000, 2000


@dataclass(frozen=True)
class Recipe:
    label: str
    make: Callable[[Episodes], Fitted]  # from standardised, complete episodes


def linear_recipe(signals: Signals, folds: Sequence[Fold], horizon: int | None) -> Recipe:
    slacks = tune_linear(folds, horizons_for(folds[-1][0]) if horizon is None else [horizon], _TIE)
    lift = Lift.identity(len(signals.columns.states))
    return Recipe(
        f"linear, horizon {slacks.horizon}",
        lambda episodes: build(signals, lift, [lift(episode) for episode in episodes], Details(LINEAR.name, slacks)),
    )


def koopman_recipes(signals: Signals, rows: int, horizon: int | None, seed: int, progress: bool) -> list[Recipe]:
    with needs_extra("train", "The method koopman"):
        from kmhe.training.methods import train_koopman
        from kmhe.training.runner import Supervision

    def make(settings: KoopmanSettings, episodes: Episodes) -> Fitted:
        lift, trajectories, _ = train_koopman(settings, episodes, supervision=Supervision(progress))
        details = Details(KOOPMAN.name, Slacks(horizon or 1), provenance=Provenance(training=asdict(settings)))
        return build(signals, lift, list(map(lift, episodes, trajectories)), details)

    large = KoopmanSettings(seed=seed, epochs=min(max(rows // _ROWS_PER_EPOCH, _EPOCHS[0]), _EPOCHS[1]))
    small = replace(large, epochs=min(large.epochs, 6), latent_size=12, hidden_size=32, scheduling_size=16)
    sizes = [small] * (rows < _ROWS_FOR_LARGE_ONLY) + [large] * (rows >= _ROWS_FOR_LARGE)
    return [Recipe(f"koopman, {size.hidden_size} hidden units", partial(make, size)) for size in sizes]


def paper_recipe(signals: Signals, rows: int, horizon: int | None, seed: int, progress: bool) -> Recipe:
    """The paper's networks, losses and weights, on a shorter and quicker schedule."""
    with needs_extra("train", "The method paper"):
        from kmhe.training.methods import train_paper
        from kmhe.training.runner import Supervision
    if not signals.columns.inputs:
        raise KmheError(
            "The method paper schedules on the inputs, so it needs some. Name inputs, or use another method."
        )
    weights = PaperWeights(horizon or PaperWeights.horizon)
    settings = PaperSettings(
        seed=seed,
        epochs=max(_PAPER_UPDATES // (rows // PaperSettings.batch_size + 1), 1),
        learning_rate=1e-3,
        horizon=weights.horizon,
        lifted_size=len(signals.columns.states) + 20,
    )

    def make(episodes: Episodes) -> Fitted:
        hankel = max(episodes, key=lambda episode: episode.rows).cut(0, _PAPER_HANKEL_ROWS)
        lift = train_paper(settings, hankel, episodes, supervision=Supervision(progress)).lift
        details = Details(PAPER.name, weights, provenance=Provenance(training=asdict(settings)))
        return build(signals, lift, [lift(episode) for episode in episodes], details)

    return Recipe("paper", make)
