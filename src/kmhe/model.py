"""The public classes: `Model` wraps the value `Fitted`, and `Estimator` wraps the running `Engine`."""

from __future__ import annotations  # `help` then shows a type by its name, and not as the long union behind it

import copy
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Never

import numpy as np
from numpy.typing import ArrayLike

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.argument_types import CellValues, ColumnNames, Duration, DurationByState, Tables
from kmhe.online.converted import RowConverter
from kmhe.online.engine import Engine, Result
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.errors import NOT_LEARNED, InstrumentError
from kmhe.online.values import Values
from kmhe.records.record import Columns, Period, Scaling
from kmhe.storage.former_names import restore_former_names
from kmhe.storage.model_file import write_model

if TYPE_CHECKING:
    import pandas as pd

restore_former_names()


class Model:
    """A soft sensor, made by `kmhe.fit` or `kmhe.load`. It never changes, so threads may share it."""

    __slots__ = ("__weakref__", "_fitted")

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of what is set or known beforehand, in the order that `Estimator.step` takes."""
        return self._fitted.signals.inputs

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of what is measured online, in the order that `Estimator.step` takes."""
        return self._fitted.signals.sensors

    @property
    def states(self) -> tuple[str, ...]:
        """The names of what is estimated, in the order of `Result.x`."""
        return self._fitted.columns.states

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fit assumed, left out or doubted in its record. `kmhe.fit` also logs them, as warnings."""
        return self._fitted.details.notes

    @property
    def columns(self) -> Columns:
        """The names of the inputs, sensors, states and time columns. Not part of the stable interface."""
        return self._fitted.signals

    @property
    def period(self) -> Period | None:
        """The sampling period, or None if the training data had no times. Not part of the stable interface."""
        return self._fitted.period

    @property
    def scaling(self) -> Scaling:
        """The means and standard deviations of the training data. Not part of the stable interface."""
        return self._fitted.scaling

    def estimator(self, initial: Values | None = None) -> Estimator:
        """Start an estimator, which takes one row at a time.

        Args:
            initial: A guess of the states in plant units, by name or in the model's order. By default their mean.

        Returns:
            A new `Estimator`, independent of any other.

        Raises:
            KmheError: If `initial` lacks a state or holds something other than numbers.

        Example:
            >>> estimator = model.estimator({"NH4": 10.0, "NO3": 20.0})
            >>> estimator.step({"DO": 5.1, "pH": 7.0}).status
            'ok'
        """
        return Estimator(self, initial)

    def estimate(
        self,
        frame: Tables,
        initial: Values | None = None,
        *,
        labs: Tables | None = None,
        lab_delay: Duration | None = None,
        lab_reported: ColumnNames | None = None,
        time: ColumnNames | None = None,
        missing: CellValues | None = None,
        where: Mapping[str, object] | None = None,
        batch: str | None = None,
        zone: str | None = None,
        long: str | Sequence[str] | None = None,
        good: CellValues | None = None,
        on_change: ColumnNames | None = None,
        lab_time: ColumnNames | None = None,
        lab_values: str | Mapping[str, str] | None = None,
        composite: DurationByState | None = None,
        dates: str | None = None,
        grid: str | None = None,
        unit: Mapping[str, str] | None = None,
        rename: Mapping[str, str] | None = None,
        lab_shift: Duration | None = None,
        not_detected: float | str | Mapping[str, float | str] | None = None,
        **learned: Never,
    ) -> pd.DataFrame:
        """Estimate the states in every row of a table, from that row and earlier ones.

        The options from `time` to `not_detected` say how to read the tables, as in `kmhe.fit`. The model remembers
        those of its fit, so give only what differs. `missing` and mappings add to them, and the others replace them.

        Args:
            frame: The inputs and sensors by name, and usually a time column: a pandas, polars or Arrow frame, a path,
                or a list of them, wide or long. Rows may be in any order. Columns of states are ignored.
            initial: A guess of the first states, as for `estimator`.
            labs: Lab results to correct the estimates with: sampling times and any of the states. It may be `frame`.
                A result acts from the first row at which it is known, and never on the row of its own sample.
            lab_delay: How long after sampling a result is known: "6h", a timedelta, or a number in the unit of a
                numeric time column (in rows, with no time column). By default at once.
            lab_reported: Instead of a delay, the column(s) of `labs` with the time at which each result was known.
            time: The time column, or date and time columns. "" takes the rows as evenly sampled.
            missing: Numbers or words that mark a missing value, such as [-999, "Bad"].
            where: Column and value of the rows to use, such as {"site": "outlet"}.
            batch: The column that names each batch or run.
            zone: The time zone of times that have none, such as "America/Chicago".
            long: A long table's columns of tag, value and perhaps quality. By default they are detected.
            good: The quality codes or words that mark a good value. By default they are detected.
            on_change: Signals that are stored only when they change.
            lab_time: A lab table's column of sampling times, or its date and time. By default it is detected.
            lab_values: "real", "held" or "interpolated", for all states or by name.
            composite: A lab value is the mean over this span before its time, such as "24h" or {"NH4": "24h"}.
            dates: "day-first", "month-first" or "year-first", for dates such as 11/8/25.
            grid: "scans" makes a long table's rows at each scan of the tags, and "clock" at round times.
            unit: A signal's unit, in place of the one that the tables give, such as {"cond": "mS/cm"}.
            rename: Columns or tags to read under another name, as {old: new}.
            lab_shift: A length to add to the lab's times where its clock is off, such as "5h" or "-30min".
            not_detected: The detection limit behind a lab's ND, or "missing", for all states or by name.
            learned: Only for older programs that pass options which a fit now learns. Leave it out.

        Returns:
            One row for each row in: the time, the states by name, `<state>_std` and `status`. A positive, skewed
            state also has the ends of its lopsided 95% interval, `<state>_low` and `<state>_high`. Where signals have
            their own times, as in a long table, there is one row for each period.

        Raises:
            KmheError: If a column is absent, a cell is neither a number nor a missing value, or the times of `labs`
                cannot be compared with those of `frame`.

        Example:
            >>> list(model.estimate(today).columns)
            ['time', 'NH4', 'NO3', 'NH4_std', 'NO3_std', 'status']
            >>> lab = today[["time"]][::24].assign(NH4=12.0)
            >>> corrected = model.estimate(today, labs=lab, lab_delay="6h")
        """
        from kmhe.live.frames import estimate_frame  # these import pandas, which `Estimator.step` does not need
        from kmhe.live.labs.source import make_labs
        from kmhe.tables.options import reading_options

        lab_input = make_labs(labs, lab_delay, lab_reported)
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
            **learned,
        )
        return estimate_frame(self._fitted, frame, initial, time=time, options=options, labs=lab_input)

    def interval(self, x: ArrayLike, std: ArrayLike) -> tuple[Array, Array]:
        """The 95% intervals of estimates. They are x ± 1.96·std, but lopsided for a positive, skewed state.

        Args:
            x: Estimates, as `Result.x` or as many rows of them.
            std: Their standard deviations, in the same shape.

        Returns:
            The low ends and the high ends, each in that shape.

        Raises:
            KmheError: If they are not numbers, one for each state.

        Example:
            >>> result = model.estimator().step({"DO": 5.1, "pH": 7.0})
            >>> low, high = model.interval(result.x, result.std)
            >>> bool((low < result.x).all() and (result.x < high).all())
            True
        """
        try:
            numbers = np.array([x, std], float)
        except (TypeError, ValueError):
            numbers = np.zeros(0)
        if numbers.shape[1:][-1:] != (len(self.states),):
            raise KmheError(f"x and std must have the same shape, with a number for each of {', '.join(self.states)}.")
        return self._fitted.interval(*numbers)

    def instrument_errors(
        self,
        frame: Tables,
        *,
        labs: Tables | None = None,
        lab_delay: Duration | None = None,
        lab_reported: ColumnNames | None = None,
        time: ColumnNames | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """How far each sensor and input is off at the last row of a table. A week of rows tells more than a day.

        Args:
            frame: As for `estimate`.
            labs: As for `estimate`. Only lab results can show an error that all sensors of a kind share.
            lab_delay: As for `estimate`.
            lab_reported: As for `estimate`.
            time: As for `estimate`.
            reading: The other options of `estimate` that say how to read the tables.

        Returns:
            A row for each instrument, with the fields of `Estimator.instrument_errors` as columns.

        Raises:
            KmheError: As `estimate` does, and if the model has not learned to calibrate its instruments.

        Example:
            >>> list(model.instrument_errors(today).columns)
            ['name', 'error', 'std', 'level', 'status']
        """
        from kmhe.live.frames import find_instrument_errors
        from kmhe.live.labs.source import make_labs
        from kmhe.tables.options import reading_options

        lab_input = make_labs(labs, lab_delay, lab_reported)
        return find_instrument_errors(
            self._fitted, frame, time=time, options=reading_options(**reading), labs=lab_input
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, whole or not at all.

        Args:
            path: Where to write it, such as "plant.kmhe". A file that is there is replaced.

        Raises:
            KmheError: If the file cannot be written.

        Example:
            >>> model.save("copy.kmhe")
            >>> kmhe.load("copy.kmhe").states
            ('NH4', 'NO3')
        """
        write_model(self._fitted, path)

    def __repr__(self) -> str:
        return (
            f"<kmhe.Model {self._fitted.details.method}: {len(self.inputs)} inputs, {len(self.sensors)} sensors, "
            f"{len(self.states)} states, horizon {self._fitted.problem.horizon}>"
        )


def parts_of(model: Model) -> Fitted:
    """The `Fitted` inside a model, for kmhe's own code. The serving code of registered models imports this name."""
    return model._fitted  # noqa: SLF001 - an ordinary attribute would be public for good


class Estimator:
    """Made by `Model.estimator`. It serves one stream of rows, so use one for each thread.

    A copy, or a pickle, goes on from the same point on its own.
    """

    _converter: RowConverter | None = None  # only for a model with an angle or a counter

    def __init__(self, model: Model, initial: Values | None = None) -> None:
        fitted = parts_of(model)
        self._engine = Engine(fitted, initial)
        if fitted.conversions:
            self._converter = RowConverter(fitted)

    def step(self, y: Values, u_prev: Values | None = None) -> Result:
        """Estimate the states now. Each call stands for one sampling period.

        Give an angle or a counter as the table has it. While the plant stands still, the status is `shutdown`.

        Args:
            y: The sensors now, by name or in the order of `model.sensors`. NaN or None marks a missing value.
            u_prev: The inputs held since the last step, in the same forms. None at the first step.

        Returns:
            A `Result`: the states `x`, their standard deviations `std`, and a `status`.

        Raises:
            KmheError: If a value is absent from a mapping, is not a number, or there are too many or too few.

        Example:
            >>> estimator = model.estimator()
            >>> first = estimator.step({"DO": 5.1, "pH": 7.0})
            >>> estimator.step({"DO": None, "pH": 7.0}, {"air": 50.0}).status
            'missing:DO'
        """
        if self._converter is not None:
            y, u_prev = self._converter.convert(y, u_prev)
        return self._engine.step(y, u_prev)

    def add_lab(self, values: Values, age: int = 0, *, span: int = 1) -> None:
        """Take a lab result. It corrects the estimates from the next step on, and earlier ones never change.

        Results may come late, out of order or twice. A new value for the same time and state replaces the old one.
        The next status names a result that is set aside: `lab-outlier` if it is far off and no other confirms it yet,
        `lab-unmatched` if the estimate for its sampling time is no longer kept, or fell in a shutdown.

        Args:
            values: Results in plant units, by name, for any of the states.
            age: How many steps before the latest one the sample was taken. The limit is 65,520 steps or 30 days,
                whichever is longer.
            span: For a composite sample, the number of steps over which it was collected.

        Raises:
            KmheError: If a name is not a state, a value is not a number, or `age` or `span` is not a whole number.

        Example:
            >>> estimator = model.estimator()
            >>> before = [estimator.step({"DO": 5.0, "pH": 7.0}, {"air": 50.0}) for _ in range(5)][-1]
            >>> estimator.add_lab({"NH4": before.x[0] + 0.02}, age=1)
            >>> after = estimator.step({"DO": 5.0, "pH": 7.0}, {"air": 50.0})
            >>> bool(after.x[0] > before.x[0] and after.std[0] < before.std[0])
            True
        """
        self._engine.add_lab(values, age, span)

    def instrument_errors(self) -> list[InstrumentError]:
        """How far each sensor and input is off, judging by the other signals and the lab results so far.

        Returns:
            A named tuple for each instrument: `name`, `error` and its `std` in the instrument's unit, the usual
            reading `level`, and a `status` of "off", "unknown" or "ok". Calibrate them in this order.

        Raises:
            KmheError: If the model has not learned to calibrate its instruments, as on a short record.

        Example:
            >>> estimator = model.estimator()
            >>> first = estimator.step({"DO": 5.1, "pH": 7.0})
            >>> [each.name for each in estimator.instrument_errors() if each.status == "off"]
            []
        """
        errors = self._engine.instrument_errors()
        if not errors:
            raise KmheError(NOT_LEARNED)
        return errors

    def __copy__(self) -> Estimator:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self), _engine=copy.copy(self._engine), _converter=copy.deepcopy(self._converter))
        return duplicate
