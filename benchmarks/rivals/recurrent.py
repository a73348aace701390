"""A small GRU that maps the stream of sensors and inputs to the states."""

from itertools import product

from benchmarks.estimators import Starter, score
from benchmarks.rivals.gru import train_gru
from benchmarks.rivals.standardised import in_plant_units
from kmhe.records.record import Episode, Scaling

_SEARCH_SHARE = 0.15


def small_gru(
    training: Episode, validation: Episode, scaling: Scaling, seconds: float
) -> tuple[Starter, dict[str, float]]:
    """Short runs choose the size and rate; the winner then trains for `seconds`."""

    def trained(budget: float, hidden: int, rate: float) -> Starter:
        gru = train_gru(scaling.apply(training), budget, hidden, rate)
        return in_plant_units(lambda _guess: gru.start(training.inputs.shape[1]), scaling)

    def error(choice: tuple[int, float]) -> float:
        return score(trained(_SEARCH_SHARE * seconds, *choice), [validation], scaling.states.std, guess=False).armse[0]

    hidden, rate = min(product((64, 128), (3e-3, 1e-2)), key=error)
    return trained(seconds, hidden, rate), {"hidden": hidden, "learning_rate": rate, "seconds": round(seconds)}
