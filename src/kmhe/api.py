"""The public functions."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from kmhe.errors import needs_extra
from kmhe.live.argument_types import CellValues, ColumnNames, Duration, DurationByState, Tables
from kmhe.model import Model
from kmhe.online.fitted import Fitted
from kmhe.storage.model_file import read_model

if TYPE_CHECKING:
    from kmhe.fitting.cleaning.bounds import Bounds
    from kmhe.records.exclusions import Exclusions

log = logging.getLogger(__name__)


def fit(
    frames: Tables,
    *,
    inputs: ColumnNames = (),
    sensors: ColumnNames = (),
    states: ColumnNames,
    time: ColumnNames | None = None,
    bounds: Bounds | None = None,
    method: str | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool = False,
    period: Duration | None = None,
    exclude: Exclusions = (),
    missing: CellValues = (),
    where: Mapping[str, object] | None = None,
    batch: str | None = None,
    zone: str | None = None,
    long: Sequence[str] = (),
    good: CellValues = (),
    on_change: ColumnNames = (),
    lab_time: ColumnNames = (),
    lab_values: str | Mapping[str, str] | None = None,
    composite: DurationByState | None = None,
    dates: str | None = None,
    grid: str | None = None,
    unit: Mapping[str, str] | None = None,
    rename: Mapping[str, str] | None = None,
    lab_shift: Duration | None = None,
    not_detected: float | str | Mapping[str, float | str] | None = None,
    angle: ColumnNames = (),
    counter: ColumnNames = (),
    keep: ColumnNames = (),
) -> Model:
    """Learn a soft sensor from a plant's records.

    Args:
        frames: One table or a list: pandas, polars or Arrow frames, or paths, wide or long. They are joined by time.
            A mapping from tags to frames stands for one file for each tag.
        inputs: Columns that are set or known beforehand. Column lists take names, positions, and patterns ("DO_*").
        sensors: Columns that are measured online. At least one input or sensor is needed.
        states: Columns to estimate. They may have a value in few rows.
        time: The time column, or date and time columns. By default it is detected; "" takes the rows as evenly sampled.
        bounds: Maps a state's name, or a pattern, to (low, high). None is no limit.
        method: "memory", "koopman", "blend", "linear", "paper" or "wolff". By default it is chosen on held-out rows.
        horizon: The window's length in rows. By default it is chosen on held-out rows.
        seed: Equal seeds and tables give equal models.
        progress: Whether to show progress on standard error.
        period: The model's period: "15min", a timedelta, or a number for numeric times. By default the tables'.
        exclude: Stretches of time to leave out, each as "FROM..TO" or a pair.
        missing: Numbers or words that mark a missing value.
        where: Column and value of the rows to use, such as {"site": "outlet"}.
        batch: The column that names each batch or run.
        zone: The time zone of times that have none, such as "America/Chicago".
        long: A long table's columns of tag, value and perhaps quality. By default they are detected.
        good: The quality codes or words that mark a good value. By default they are detected.
        on_change: Signals that are stored only when they change.
        lab_time: A lab table's column of sampling times, or its date and time. By default it is detected.
        lab_values: "real", "held" or "interpolated", for all states or by name. By default it is detected.
        composite: A lab value is the mean over this span before its time, such as "24h". For all states or by name.
        dates: "day-first", "month-first" or "year-first", for dates such as 11/8/25.
        grid: "scans" makes a long table's rows at each scan of the tags, and "clock" at round times.
        unit: A signal's unit, in place of the one that the tables give, such as {"cond": "mS/cm"}.
        rename: Columns or tags to read under another name, as {old: new}.
        lab_shift: A length to add to the lab's times where its clock is off, such as "5h" or "-30min".
        not_detected: The detection limit behind a lab's ND, or "missing", for all states or by name.
        angle: Signals that wrap around, such as a wind direction.
        counter: Signals that add up and may be reset, such as a totaliser.
        keep: Signals to use as they are, even where their values look wrong.

    Returns:
        The model, fitted on all rows. Its `notes` say what was assumed or left out, and are logged as warnings.

    Raises:
        KmheError: If a table, a name or an option cannot be used. The message says where, and what to do.

    Example:
        >>> model = kmhe.fit(history, inputs=["air"], sensors=["DO", "pH"], states=["N*"], method="linear")
        >>> model.states
        ('NH4', 'NO3')
    """
    from kmhe.fitting.route import fit_record  # `load` need not wait for these
    from kmhe.records.assembly import make_record
    from kmhe.tables.options import reading_options

    options = reading_options(
        missing=missing,
        where=where,
        batch=batch,
        zone=zone,
        long=long,
        good=good,
        on_change=on_change,
        lab_time=lab_time,
        lab_values=lab_values,
        composite=composite,
        dates=dates,
        grid=grid,
        unit=unit,
        rename=rename,
        lab_shift=lab_shift,
        not_detected=not_detected,
        angle=angle,
        counter=counter,
        keep=keep,
    )
    record = make_record(
        frames,
        inputs=inputs,
        sensors=sensors,
        states=states,
        time=time,
        period=period,
        exclude=exclude,
        options=options,
    )
    result = fit_record(record, bounds=bounds, method=method, horizon=horizon, seed=seed, progress=progress)
    for note in result.model.details.notes:
        log.warning("%s", note)
    return Model(result.model)


def load(source: str | os.PathLike[str]) -> Model:
    """Open a model. No code in it is run.

    Args:
        source: The path of a model file, or a registered model such as "models:/kmhe@champion".

    Returns:
        The model, as it was saved.

    Raises:
        KmheError: If there is no such model, or its file is damaged or from a newer kmhe.

    Example:
        >>> kmhe.load("plant.kmhe").sensors
        ('DO', 'pH')
    """
    return Model(load_fitted(source))


def load_fitted(source: str | os.PathLike[str]) -> Fitted:
    if str(source).startswith("models:/"):
        with needs_extra("tracking", f"Loading {source}"):
            from kmhe.tracking.registry import load_registered
        return load_registered(str(source))
    return read_model(source)
