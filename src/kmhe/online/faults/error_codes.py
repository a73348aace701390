"""Values that an instrument sent in the training record in place of a reading, such as −200. They are missing ones."""

from collections.abc import Mapping, Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place


def code_table(codes: Mapping[str, Sequence[float]], channels: Sequence[str]) -> Array:
    """(codes, channels) in plant units, with NaN where a channel has fewer codes than another."""
    by_channel = [codes.get(name, ()) for name in channels]
    table = np.full((max(map(len, by_channel)), len(channels)), np.nan)
    for channel, own in enumerate(by_channel):
        table[: len(own), channel] = own
    return table


@compiled_in_place
def blank_error_codes(table: Array, y: Array, u: Array) -> None:
    for codes in table:
        for i in range(len(y)):
            if y[i] == codes[i]:
                y[i] = np.nan
        for i in range(len(u)):
            if u[i] == codes[len(y) + i]:
                u[i] = np.nan
