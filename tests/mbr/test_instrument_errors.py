"""The simulated plant's instruments."""

import numpy as np
import pandas as pd
import pytest

from kmhe.cli import main
from kmhe.mbr import columns
from kmhe.mbr.instruments import FIELD_ERRORS, Errors, ErrorSizes, Instruments, with_errors
from kmhe.mbr.simulation import simulate
from kmhe.records.record import Episode

DAY = columns.SAMPLES_PER_DAY


def read(level, days, **sizes):
    """What the sensors show, over their reference readings, when the truth is `level` times those."""
    reference = columns.sensors_of(columns.REFERENCE_TANKS)
    rows = days * DAY
    exact = Episode(np.ones((rows, 12)), np.tile(level * reference, (rows, 1)), np.zeros((rows, 60)))
    return with_errors(exact, Errors(ErrorSizes(**sizes)), np.random.default_rng(0)).sensors / reference


def test_a_gain_grows_with_the_reading_and_an_offset_does_not():
    assert (read(2, 100, gain=0.03, recalibration=1) - 2).std() == pytest.approx(0.06, rel=0.05)
    assert (read(2, 100, offset=0.03, recalibration=1) - 2).std() == pytest.approx(0.03, rel=0.05)


def test_a_drift_is_a_ramp_from_each_calibration_on_a_day_of_the_instruments_own():
    errors = read(1, 70, drift=0.01, recalibration=7) - 1
    calibrated = [np.flatnonzero(np.abs(column) < 1e-12) for column in errors.T]
    assert all((np.diff(rows) == 7 * DAY).all() and len(rows) == 10 for rows in calibrated)
    assert len({rows[0] for rows in calibrated}) > 30
    after_a_week = [column[rows[1:] - 1] for column, rows in zip(errors.T, calibrated, strict=True)]
    assert np.std(after_a_week) == pytest.approx(0.01, rel=0.1)


def test_errors_change_the_readings_that_they_name_and_nothing_else():
    exact = simulate("wet", 50, 3)
    field = simulate("wet", 50, 3, instruments=Instruments(FIELD_ERRORS))
    assert np.array_equal(field.truth, exact.truth) and np.array_equal(field.recorded.states, exact.recorded.states)
    assert (field.recorded.sensors != exact.recorded.sensors).all()
    assert (field.recorded.inputs != exact.recorded.inputs).all(axis=0).tolist() == [False] * 5 + [True] * 7


def test_the_preset_with_a_plants_usual_probes(tmp_path):
    assert not main(["simulate", "--instruments", "probes", "--steps", "300", "--out", str(tmp_path / "plant.csv")])
    table = pd.read_csv(tmp_path / "plant.csv")
    signals = table.drop(columns=["time", *columns.COLUMNS.states])
    assert set(signals) == {"Q_a3", "Q_a4", "Q_a5", "Q_r2", "Q_f", "DO_3", "DO_4", "DO_5", "NH4_4", "NO3_2", "SOLIDS_4"}
    assert (24 * table["time"][table["X_BH_3"].notna()]).tolist() == pytest.approx([9, 33, 57])
    ratios = signals / simulate(steps=300).table()[list(signals)]
    assert (ratios != 1).all(axis=None) and 0.01 < (ratios.median() - 1).std() < 0.06
