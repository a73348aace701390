"""What a fit has learned for self-calibration, and the same as compiled code takes it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.mhe.tiles import Tiles, to_tiles
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.records.record import Scale


class InstrumentModel(NamedTuple):
    """The relations work on readings that are standardised by `scale`. The package's docstring has the symbols."""

    scale: Array  # (2, n) means and standard deviations, in plant units
    levels: Array  # (n,) the offset, in plant units, that an error of 1 makes at the mean; 0 for no instrument
    is_gain: Array  # (n,) 1 where the error is a factor, 0 where it is an offset
    has_redundancy: Array  # (n,) 1 where the other channels tell what this one should read
    pairs: Indices  # (products, 2) the channels that are multiplied
    relations: Array  # (2n, 1 + 2n + products) from a block's means of [1, readings, trends, products] to f
    jacobian: Array  # J, (2n, n)
    whitening: NDArray[np.float32]  # T, (stages, 2n, 6n), turned so that no error shows in the last n entries of r
    memory: float  # rows; the time constant with which evidence fades
    sensitivity: Array  # G, (n_x, n) in plant units
    corrects: bool  # or else the errors are only reported


class Kind(NamedTuple):
    """The hypotheses on the errors of the sensors, or of the inputs. The first is that they are exact."""

    sizes: Array  # (hypotheses,) that most of them have
    mixtures: Array  # (hypotheses, sizes) the share that has each of `InstrumentSettings.sizes`
    small_kind_odds: float  # a factor on the odds of the first: among few instruments, a fault would pass for the rule


class InstrumentConstants(NamedTuple):
    """With no model, every array is empty. Units are the estimator's standardised ones, unless noted."""

    to_own: Array  # (2, n) the factor and the shift that give the relations' units
    zeros: Array  # (n,) the reading of a true zero, for an error that is a factor
    levels: Array
    is_gain: Array
    has_redundancy: Array
    may_leave_out: Array  # (n,) 1 for a sensor that the parity check may distrust too
    pairs: Indices
    relations: Tiles
    jacobian: Array  # Jᵀ
    whitening: Tiles  # (stages, ...) as are the next four
    signatures: Array  # Hᵀ, (stages, n, n), without its zeros
    step_signatures: Array  # Dᵀ, (stages, n, 2n): what a unit step in each error adds to r in its first block
    step_information: Array  # Dᵀ·D, (stages, n, n)
    information: Array  # Hᵀ·H, (stages, n, n)
    memory: float
    sensitivity: Array  # Gᵀ, (n, n_x)
    tiled_sensitivity: Tiles  # G
    corrects: bool
    variances: Array  # (n, sizes) the squares of `InstrumentSettings.sizes`
    sensors: Kind
    inputs: Kind


def instrument_constants(
    model: InstrumentModel | None, channels: Scale, state_std: Array, sensors: int, may_leave_out: Array
) -> InstrumentConstants:
    if model is None:
        return instrument_constants(
            _no_model(len(state_std)), Scale(np.zeros(0), np.zeros(0)), state_std, 0, np.zeros(0)
        )
    own = Scale(*model.scale)
    features = len(model.jacobian)
    whitening = model.whitening.astype(float)
    signatures = whitening[:, : features // 2] @ np.tile(model.jacobian, (3, 1))
    step_signatures = whitening[:, :, :features] @ model.jacobian
    variances = np.tile(np.square(INSTRUMENTS.sizes), (len(own.std), 1))
    one_deviation = own.std / np.where(model.levels, model.levels, np.inf)
    variances[:, -1] = np.maximum(variances[:, -1], (INSTRUMENTS.min_largest_size * one_deviation) ** 2)
    sensitivity = model.sensitivity / state_std[:, None]
    return InstrumentConstants(
        to_own=np.array([channels.std / own.std, own.apply(channels.mean)]),
        zeros=channels.apply(np.zeros(len(channels.std))),
        levels=model.levels / channels.std,
        is_gain=model.is_gain,
        has_redundancy=model.has_redundancy,
        may_leave_out=may_leave_out,
        pairs=model.pairs,
        relations=to_tiles(model.relations.astype(np.float32)),
        jacobian=model.jacobian.T.copy(),
        whitening=to_tiles(*model.whitening),
        signatures=signatures.transpose(0, 2, 1).copy(),
        step_signatures=step_signatures.transpose(0, 2, 1).copy(),
        step_information=step_signatures.transpose(0, 2, 1) @ step_signatures,
        information=signatures.transpose(0, 2, 1) @ signatures,
        memory=float(model.memory),
        sensitivity=sensitivity.T.copy(),
        tiled_sensitivity=to_tiles(sensitivity),
        corrects=bool(model.corrects),
        variances=variances,
        sensors=_kind(INSTRUMENTS.sensor_sizes, 0.0, model.has_redundancy[:sensors]),
        inputs=_kind(INSTRUMENTS.input_sizes, INSTRUMENTS.exact_input_share, model.has_redundancy[sensors:]),
    )


def _kind(shared_sizes: tuple[int, ...], exact_share: float, has_redundancy: Array) -> Kind:
    count = len(INSTRUMENTS.sizes)
    shares = np.zeros((len(shared_sizes), count))
    for row, size in zip(shares, shared_sizes, strict=True):
        row[0] += exact_share
        row[size] += 1 - exact_share
        row[min(size + 2, count - 1) if size else 0] += INSTRUMENTS.tail_share
        row[INSTRUMENTS.smallest_fault :] += INSTRUMENTS.fault_share
    faults = max(INSTRUMENTS.large_kind - has_redundancy.sum(), 0) / 2
    return Kind(
        sizes=np.take(INSTRUMENTS.sizes, shared_sizes),
        mixtures=shares / shares.sum(axis=1, keepdims=True),
        small_kind_odds=float(INSTRUMENTS.fault_share**-faults),
    )


def _no_model(states: int) -> InstrumentModel:
    vector = np.zeros(0)
    return InstrumentModel(
        scale=np.zeros((2, 0)),
        levels=vector,
        is_gain=vector,
        has_redundancy=vector,
        pairs=np.zeros((0, 2), np.int64),
        relations=np.zeros((0, 1)),
        jacobian=np.zeros((0, 0)),
        whitening=np.zeros((1, 0, 0), np.float32),
        memory=1.0,
        sensitivity=np.zeros((states, 0)),
        corrects=False,
    )
