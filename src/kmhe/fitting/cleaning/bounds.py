"""Bounds on the states, given by column name."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError

Bounds = Mapping[str, tuple[float | None, float | None]]


def resolve_bounds(bounds: Bounds | None, states: tuple[str, ...]) -> Array:
    """(2, n_x) lower and upper bounds. A key is a name or a glob; where several match a state, all hold."""
    lower = np.full(len(states), -np.inf)
    upper = np.full(len(states), np.inf)
    for key, pair in (bounds or {}).items():
        matches = _matching_states(key, states)
        low, high = _parse_pair(key, pair)
        lower[matches] = np.maximum(lower[matches], low)
        upper[matches] = np.minimum(upper[matches], high)
    for name, low, high in zip(states, lower, upper, strict=True):
        if not (low <= high and low < np.inf and high > -np.inf):
            raise KmheError(
                f"The bounds on {name!r} are contradictory: no value is at least {low:g} and at most {high:g}. "
                "Give a lower bound below the upper one."
            )
    return np.array([lower, upper])


def _matching_states(key: str, states: tuple[str, ...]) -> list[int]:
    """An exact name comes first, then a name in another case, and then a glob."""
    pattern = str(key).strip().casefold()
    folded = [name.strip().casefold() for name in states]
    exact = [state for state, name in enumerate(states) if name == key]
    in_any_case = [state for state, name in enumerate(folded) if name == pattern]
    by_glob = [state for state, name in enumerate(folded) if fnmatchcase(name, pattern)]
    matches = exact or in_any_case or by_glob
    if not matches:
        raise KmheError(f"The bound on {key!r} names no state. The states are: {', '.join(states)}.")
    return matches


def _parse_pair(key: str, pair: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        low, high = pair
        lower = -np.inf if low is None else float(low)
        upper = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise KmheError(f"The bound on {key!r} must be a pair (low, high) of numbers or None.") from None
    return lower, upper
