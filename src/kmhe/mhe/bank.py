"""The filter bank: differences, lags and running means of every channel. It is kmhe's own, not the paper's.

The channels c are the sensors, then the inputs. After row k the bank holds one row of filters for each of

    c_k − c_{k−1}                          the first difference
    c_k − 2·c_{k−1} + c_{k−2}              the second difference
    c_k, c_{k−1}, …, c_{k−lags}            the present and the lags
    m_k = m_{k−1} + r·(c_k − m_{k−1})      and, for each rate r, an exponential moving average
    n_k = n_{k−1} + r·(m_k − n_{k−1})      followed by the average of that

A missing reading gets its conditional mean under the autoregression c_k = A·c_{k−1} + e, with e ~ N(0, Λ⁻¹).
Fitting and estimating run the same compiled filters, so the readout meets online what it was fitted on.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.mhe.algebra import any_nan, clamp, copy, dot
from kmhe.mhe.imputation import impute, no_missing

# The first rows of the filters.
FIRST_DIFFERENCE, SECOND_DIFFERENCE, PRESENT = range(3)


class Bank(NamedTuple):
    lags: int  # at least 2, which the second difference needs
    rates: Array  # (rates,) r, the inverse of an average's span in rows
    start: Array  # (2·rates, channels) the first value of each average, as a multiple of the first reading
    transition: Array  # (channels, channels) A
    precision: Array  # (channels, channels) Λ
    limits: Array  # (2, channels) the lowest and the highest value for a missing reading

    @property
    def shape(self) -> tuple[int, int]:
        """(filters, channels)"""
        return PRESENT + 1 + self.lags + len(self.start), len(self.transition)


class BankState(NamedTuple):
    filters: Array  # (filters, channels)
    row: Array  # (channels,) the next readings; NaN is missing
    # Scratch arrays for missing readings.
    predicted: Array  # (channels,) A·c_{k−1}
    missing: Indices
    missing_factor: Array
    missing_vector: Array


def bank_state(bank: Bank) -> BankState:
    channels = bank.shape[1]
    return BankState(
        filters=np.zeros(bank.shape),
        row=np.zeros(channels),
        predicted=np.zeros(channels),
        missing=no_missing(channels),
        missing_factor=np.zeros((channels, channels)),
        missing_vector=np.zeros(channels),
    )


@compiled_in_place
def _impute_row(bank: Bank, state: BankState, is_first: bool) -> None:
    row = state.row
    predicted = state.predicted
    for i in range(len(row)):
        predicted[i] = 0.0 if is_first else dot(bank.transition[i], state.filters[PRESENT])
        row[i] -= predicted[i]
    count = impute(bank.precision, row, state.missing, state.missing_factor, state.missing_vector)
    for i in range(len(row)):
        row[i] += predicted[i]
    for i in state.missing[:count]:
        row[i] = clamp(row[i], bank.limits[0, i], bank.limits[1, i])


@compiled_in_place
def advance(bank: Bank, state: BankState, is_first: bool) -> None:
    """Update the filters with `state.row`. The first row of an episode also fills every lag."""
    filters = state.filters
    row = state.row
    if any_nan(row):
        _impute_row(bank, state, is_first)

    first_average = PRESENT + 1 + bank.lags
    for lag in range(first_average - 1, PRESENT - 1, -1):
        copy(row if is_first or lag == PRESENT else filters[lag - 1], filters[lag])
    for i in range(len(row)):
        difference = row[i] - filters[PRESENT + 1, i]
        filters[FIRST_DIFFERENCE, i] = difference
        filters[SECOND_DIFFERENCE, i] = difference - (filters[PRESENT + 1, i] - filters[PRESENT + 2, i])
    for j in range(len(bank.start)):
        average = filters[first_average + j]
        source = filters[first_average + j - 1] if j % 2 else row
        rate = bank.rates[j // 2]
        for i in range(len(row)):
            average[i] = bank.start[j, i] * row[i] if is_first else average[i] + rate * (source[i] - average[i])


def filter_rows(bank: Bank, state: BankState, readings: Array, out: NDArray[np.float32]) -> None:
    """Filter one episode's readings, (rows, channels), into `out`, (rows, filters·channels)."""
    _filter_rows(packed(bank), packed(state), readings, out)


@compiled
def _filter_rows(bank: Bank, state: BankState, readings: Array, out: NDArray[np.float32]) -> None:
    for k in range(len(readings)):
        copy(readings[k], state.row)
        advance(bank, state, k == 0)
        for i in range(out.shape[1]):
            out[k, i] = state.filters.flat[i]
