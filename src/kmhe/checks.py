"""Range checks for settings."""

import math

from kmhe.errors import KmheError


def require_positive(settings: object, *, may_be_zero: tuple[str, ...] = ()) -> None:
    """Check every number of a dataclass, also those inside tuples."""
    for name, value in vars(settings).items():
        for number in value if isinstance(value, tuple) else (value,):
            if isinstance(number, int | float) and not (0 < number < math.inf or (number == 0 and name in may_be_zero)):
                raise KmheError(
                    f"{name} is {number}; give a number {'of 0 or more' if name in may_be_zero else 'above 0'}"
                )
