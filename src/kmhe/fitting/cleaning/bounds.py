"""Bounds on the states, given by column name."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError

Bounds = Mapping[str, tuple[float | None, float | None]]


def resolve_bounds(bounds: Bounds | None, states: tuple[str, ...]) -> Array:
    """(2, n_x) lower and upper bounds. A key is a name or a glob; where several match a state, all hold."""
    lower, upper = np.full(len(states), -np.inf), np.full(len(states), np.inf)
    for key, pair in (bounds or {}).items():
        wanted, names = str(key).strip().casefold(), [name.strip().casefold() for name in states]
        matches = [i for i, name in enumerate(states) if name == key] or [
            i for i, name in enumerate(names) if name == wanted
        ]
        matches = matches or [i for i, name in enumerate(names) if fnmatchcase(name, wanted)]
        if not matches:
            raise KmheError(f"The bound on {key!r} names no state. The states are: {', '.join(states)}.")
        try:
            low, high = (
                free if side is None else float(side) for side, free in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise KmheError(f"The bound on {key!r} must be a pair (low, high) of numbers or None.") from None
        lower[matches], upper[matches] = np.maximum(lower[matches], low), np.minimum(upper[matches], high)
    for name, low, high in zip(states, lower, upper, strict=True):
        if not (low <= high and low < np.inf and high > -np.inf):
            raise KmheError(
                f"The bounds on {name!r} are contradictory: no value is at least {low:g} and at most {high:g}. "
                "Give a lower bound below the upper one."
            )
    return np.array([lower, upper])
