"""Range checks for settings."""

import math

from kmhe.errors import KmheError


def require_positive(settings: object, *, may_be_zero: tuple[str, ...] = ()) -> None:
    """Check every number of a dataclass, also those inside tuples."""
    for name, value in vars(settings).items():
        for number in value if isinstance(value, tuple) else (value,):
            if not isinstance(number, int | float) or 0 < number < math.inf:
                continue
            if name not in may_be_zero:
                raise KmheError(f"{name} is {number}; give a number above 0")
            if number != 0:
                raise KmheError(f"{name} is {number}; give a number of 0 or more")
