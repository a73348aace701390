"""The fixed lift: differences, lags and running means of every channel. Channels are the sensors, then the inputs.

Fitting and estimating run the same compiled filters, so the weights meet online what they were fitted on.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.mhe.active_set import impute
from kmhe.mhe.algebra import any_nan, clamp, copy, dot

# The rows of a bank's state. The lags follow the present, and then each rate has a running mean and a mean of that.
SLOPE, BEND, PRESENT = range(3)


class Bank(NamedTuple):
    lags: int
    rates: Array  # of the running means, each the inverse of its span in rows
    start: Array  # (2·rates, channels): each mean as a multiple of the first reading
    transition: Array  # (channels, channels) predicts a row from the one before, for a missing reading
    precision: Array  # of that prediction's error
    limits: Array  # rows: low and high of a predicted reading

    @property
    def shape(self) -> tuple[int, int]:
        return PRESENT + 1 + self.lags + len(self.start), len(self.transition)


class BankState(NamedTuple):
    filters: Array  # of the bank's shape
    row: Array  # the next row of readings; NaN is missing
    scratch: Array
    missing: Indices


def bank_state(bank: Bank) -> BankState:
    channels = bank.shape[1]
    scratch = np.zeros((channels + 2, channels))
    return BankState(np.zeros(bank.shape), np.zeros(channels), scratch, np.zeros(channels, np.int64))


@compiled_in_place
def advance(bank: Bank, state: BankState, first: bool) -> None:
    """Take `state.row` in. A missing reading gets its mean given the row before and the readings that are there."""
    filters, row, expected, means = state.filters, state.row, state.scratch[0], PRESENT + 1 + bank.lags
    if any_nan(row):
        for i in range(len(row)):
            expected[i] = 0.0 if first else dot(bank.transition[i], filters[PRESENT])
            row[i] -= expected[i]
        count = impute(bank.precision, row, state.missing, state.scratch[2:], state.scratch[1])
        for i in range(len(row)):
            row[i] += expected[i]
        for i in state.missing[:count]:
            row[i] = clamp(row[i], bank.limits[0, i], bank.limits[1, i])
    for lag in range(means - 1, PRESENT - 1, -1):
        copy(row if first or lag == PRESENT else filters[lag - 1], filters[lag])
    for i in range(len(row)):
        filters[SLOPE, i] = row[i] - filters[PRESENT + 1, i]
        filters[BEND, i] = filters[SLOPE, i] - (filters[PRESENT + 1, i] - filters[PRESENT + 2, i])
    for j in range(len(bank.start)):
        mean, source, rate = filters[means + j], filters[means + j - 1] if j % 2 else row, bank.rates[j // 2]
        for i in range(len(row)):
            mean[i] = bank.start[j, i] * row[i] if first else mean[i] + rate * (source[i] - mean[i])


def filter_rows(bank: Bank, state: BankState, readings: Array, out: NDArray[np.float32]) -> None:
    """The state after each row of one episode, flat."""
    _filter_rows(packed(bank), packed(state), readings, out)


@compiled
def _filter_rows(bank: Bank, state: BankState, readings: Array, out: NDArray[np.float32]) -> None:
    for k in range(len(readings)):
        copy(readings[k], state.row)
        advance(bank, state, k == 0)
        for i in range(out.shape[1]):
            out[k, i] = state.filters.flat[i]
