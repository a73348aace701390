"""The public functions."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from kmhe.loading import load_fitted
from kmhe.model import Model

if TYPE_CHECKING:
    import pandas as pd

    from kmhe.fitting.bounds import Bounds


def fit(
    frames: "pd.DataFrame | Sequence[pd.DataFrame]",
    *,
    inputs: Sequence[str] = (),
    sensors: Sequence[str] = (),
    states: Sequence[str],
    time: str | Sequence[str] | None = None,
    bounds: "Bounds | None" = None,
    method: str | None = None,
    horizon: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Model:
    """Learn a soft sensor from a plant's records.

    Args:
        frames: One table or several. A table that holds only states, such as a lab's, is joined to the others by time.
        inputs: Columns that are set or known beforehand. Column lists take names, globs such as "DO_*" and positions.
        sensors: Columns that are measured online. At least one input or sensor is needed.
        states: Columns to estimate. They may have a value in few rows.
        time: The time column, or date and time columns. By default it is detected; "" takes the rows as evenly sampled.
        bounds: (low, high) by a state's name or a glob, with None for a free side.
        method: "koopman", "paper", "memory" or "linear". By default, a blend that is weighted on held-out rows.
        horizon: The window's length in rows. By default it is chosen on held-out rows.
        seed: Equal seeds and tables give equal models.
        progress: Whether to show progress on standard error.

    Returns:
        The model, fitted on all rows.

    Raises:
        KmheError: If a table, a name or an option cannot be used. The message says where, and what to do.

    Example:
        >>> model = kmhe.fit(history, inputs=["air"], sensors=["DO", "pH"], states=["N*"], method="linear")
        >>> model.states
        ('NH4', 'NO3')
    """
    from kmhe.fitting.route import fit_record  # `load` need not wait for these
    from kmhe.records.assembly import make_record

    record = make_record(frames, inputs=inputs, sensors=sensors, states=states, time=time)
    return Model(fit_record(record, bounds=bounds, method=method, horizon=horizon, seed=seed, progress=progress))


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
