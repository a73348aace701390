"""A small GRU that maps the stream of sensors and inputs to the states."""

from functools import cache
from itertools import product

from benchmarks.estimators import Starter, score
from benchmarks.rivals.gru import train_gru
from benchmarks.rivals.standardised import in_plant_units
from kmhe.records.record import Episode, Scaling

_SEARCH_SHARE = 0.15
_OTHER_SHARES = (0.04, 1.0)


def small_gru(
    training: Episode, validation: Episode, scaling: Scaling, seconds: float
) -> tuple[Starter, dict[str, float]]:
    """Short runs choose the size and rate. The winner also trains for all of `seconds`, and briefly lest it overfit."""

    @cache
    def trained(share: float, hidden: int, rate: float) -> Starter:
        gru = train_gru(scaling.apply(training), share * seconds, hidden, rate)
        return in_plant_units(lambda _guess: gru.start(training.inputs.shape[1]), scaling)

    def error(choice: tuple[float, int, float]) -> float:
        return score(trained(*choice), [validation], scaling.states.std, guess=False).armse[0]

    _, hidden, rate = min(product([_SEARCH_SHARE], (64, 128), (3e-3, 1e-2)), key=error)
    share, _, _ = min(product((_SEARCH_SHARE, *_OTHER_SHARES), [hidden], [rate]), key=error)
    return trained(share, hidden, rate), {"hidden": hidden, "learning_rate": rate, "seconds": round(share * seconds)}
