"""What the checks found in each channel of a row, and its words in `status`."""

import numpy as np
from numpy.typing import NDArray

from kmhe.jit import compiled_in_place

Flags = NDArray[np.uint8]

OK, MISSING, SPIKE, STUCK, DRIFT, OUTSIDE, DISTRUSTED, IMPLAUSIBLE = range(8)
_TEXTS = {
    MISSING: "missing:{0}",
    SPIKE: "spike:{0}",
    STUCK: "stuck:{0}",
    DRIFT: "drift:{0}",
    OUTSIDE: "outside:{0}",
    DISTRUSTED: "drift:{0};distrusted:{0}",
    IMPLAUSIBLE: "implausible:{0}",
}


@compiled_in_place
def is_read(flag: int) -> bool:
    """Whether a channel with this flag is used as it reads."""
    return (flag == OK) | (flag == OUTSIDE) | (flag == DRIFT)


def flag_texts(flags: Flags, channels: tuple[str, ...]) -> list[str]:
    """One for each channel that is not OK. The two channels of an angle have its name, and may share a text."""
    return list({_TEXTS[flags.item(i)].format(channels[i]): None for i in flags.nonzero()[0].tolist()})
