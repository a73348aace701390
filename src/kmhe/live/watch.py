"""Watch a model in service: its error against the lab, and whether that is still what validation promised.

For each state, over its recent lab results,

    ratio = median |lab value − uncorrected estimate| / validation RMSE

and an alarm with hysteresis is raised on that ratio. The rule is kmhe's own. It takes the estimate without the lab's
correction, since that is what was validated, and the correction would hide a model that no longer suits the plant.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from kmhe.live.labs.scheduler import LabScheduler
from kmhe.live.resume.checkpoint import KIND as STATE_KIND
from kmhe.live.resume.checkpoint import Checkpoint
from kmhe.live.resume.transaction import lock_checkpoint
from kmhe.live.settings import LIVE
from kmhe.online.fitted import Fitted
from kmhe.storage.archive import NONSENSE, damaged, read_archive, write_archive
from kmhe.storage.keys import JsonCodec
from kmhe.storage.model_file import fingerprint

KIND = "watch"
VERSION = 1


@dataclass
class AlarmState:
    """The content of a `.watch` file, and a part of the state of `kmhe connect`."""

    model: str  # its fingerprint
    logged_rows: int = 0  # how many rows had been estimated when metrics were last logged
    logged_flagged: int = 0  # how many of those were not "ok"
    logged_until: float | None = None  # when the last logged lab result acted, in stream time
    alarms: list[str] = field(default_factory=list)  # the states whose alarm stands
    raised_at: int = 0  # how many rows had been estimated when the first of those was raised
    retrained: bool = False  # whether retraining has been started since


ALARM_KEYS = JsonCodec(
    {
        AlarmState: {
            "model": "model",
            "rows": "logged_rows",
            "flagged": "logged_flagged",
            "acted": "logged_until",
            "alarms": "alarms",
            "raised_at": "raised_at",
            "retrained": "retrained",
        },
    }
)


class ErrorAlarm:
    """For each state, whether its recent errors are far above those of validation. It updates `state` in place.

    `rows` counts the rows estimated so far, and `flagged_count` those of them that were not "ok".
    """

    def __init__(self, model: Fitted, labs: LabScheduler, rows: int, flagged_count: int, state: AlarmState) -> None:
        self.rows = rows
        self._model = model
        self._state = state
        self._flagged_count = flagged_count
        self._results = _results_to_judge(labs)
        self._ratios = self._error_ratios()
        self._update_alarms()

    @property
    def warnings(self) -> list[str]:
        if self._model.details.validation is None:
            return ["The champion has no validation error to compare with, so no alarm can be raised."]
        return [
            f"Alarm: the model's error in {name} is much larger than in validation. Over the last results its median "
            f"is {self._ratios[name]:.1f} times the validation RMSE, before correction. Check the sensors, or retrain."
            for name in self._state.alarms
        ]

    @property
    def wants_retraining(self) -> bool:
        return bool(self._state.alarms) and not self._state.retrained

    @property
    def alarm_key(self) -> str:
        """The same for as long as one alarm stands."""
        return f"{self._state.model}-{self._state.raised_at}"

    def new_metrics(self) -> dict[str, float]:
        """Metrics of the rows and lab results that have not been logged yet. Empty with no new row."""
        state = self._state
        if self.rows <= state.logged_rows:
            return {}
        results = self._results
        if state.logged_until is not None:
            results = results[results["acted"] > state.logged_until]
        metrics = {
            "flagged_share": (self._flagged_count - state.logged_flagged) / (self.rows - state.logged_rows),
            "lab_results": len(results),
            "alarm": bool(state.alarms),
        }
        compared = results.dropna(subset="estimate")
        if len(compared):
            x, std, values = compared[["estimate", "std", "value"]].to_numpy(float).T
            metrics["coverage"] = self._model.covers(x, std, values, compared["state"].to_numpy(int)).mean()
        for name, of_state in self._by_state(results):
            metrics[f"rmse/{name}"] = _rms(of_state["value"] - of_state["estimate"])
            metrics[f"rmse_uncorrected/{name}"] = _rms(of_state["value"] - of_state["uncorrected"])
            metrics[f"error_ratio/{name}"] = self._ratios.get(name, np.nan)
        return {name: float(value) for name, value in metrics.items() if np.isfinite(value)}

    def mark_logged(self) -> None:
        self._state.logged_rows = self.rows
        self._state.logged_flagged = self._flagged_count
        self._state.logged_until = float(self._results["acted"].max()) if len(self._results) else None

    def mark_retrained(self) -> None:
        self._state.retrained = True

    def _error_ratios(self) -> dict[str, float]:
        """The ratio of each state that has enough results."""
        validation = self._model.details.validation
        if validation is None:
            return {}
        ratios = {}
        for name, results in self._by_state(self._results.sort_values("step")):
            validation_rmse = validation.rmse.get(name)
            steps = results["step"].to_numpy()
            has_enough = len(results) >= LIVE.alarm_min_results and np.ptp(steps) >= LIVE.alarm_window_steps
            if validation_rmse and has_enough:
                count_in_window = int(np.count_nonzero(steps >= steps[-1] - LIVE.alarm_window_steps))
                recent = results.tail(max(LIVE.alarm_window_results, count_in_window))
                errors = recent["value"] - recent["uncorrected"]
                ratios[name] = float(errors.abs().median()) / validation_rmse
        return ratios

    def _update_alarms(self) -> None:
        state = self._state
        alarms = []
        for name, ratio in self._ratios.items():
            threshold = LIVE.alarm_clear_ratio if name in state.alarms else LIVE.alarm_raise_ratio
            if ratio > threshold:
                alarms.append(name)
        if alarms and not state.alarms:
            state.raised_at = self.rows
            state.retrained = False
        state.alarms = alarms

    def _by_state(self, results: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        for number, name in enumerate(self._model.columns.states):
            of_state = results[results["state"] == number]
            if len(of_state):
                yield name, of_state


def _results_to_judge(scheduler: LabScheduler) -> pd.DataFrame:
    """The lab results in use, less limits such as <0.1 and samples from before the model took over.

    The model may have been fitted on those samples.
    """
    results = scheduler.used_results().drop_duplicates(["step", "state"], keep="last")
    return results[(results["step"] > scheduler.replayed_steps) & (results["side"] == 0)]


def _rms(errors: pd.Series) -> float:
    return (errors**2).mean() ** 0.5


@contextmanager
def open_alarm(model: Fitted, state_path: Path) -> Iterator[ErrorAlarm | None]:
    """Yield the alarm of a state file, or None until this model has estimated a row with it.

    The state file is locked meanwhile. The alarm's own state is saved beside it when the block ends without an error.
    """
    path = state_path.with_name(f"{state_path.name}.watch")
    with lock_checkpoint(state_path) as checkpoint:
        if checkpoint is None or checkpoint.model != fingerprint(model):
            yield None
            return
        state = _load_state(path, checkpoint)
        try:
            labs = LabScheduler(model, max_age=0)
            labs.restore(checkpoint.lab_header, checkpoint.lab_arrays)
            alarm = ErrorAlarm(model, labs, checkpoint.progress.row_count, checkpoint.flagged_count, state)
        except NONSENSE as error:
            raise damaged(state_path, STATE_KIND, error) from None
        yield alarm
        write_archive(path, KIND, VERSION, {"memory": ALARM_KEYS.encode(state)}, {})


def _load_state(path: Path, checkpoint: Checkpoint) -> AlarmState:
    if not path.exists():
        return AlarmState(checkpoint.model)
    header, _ = read_archive(path, KIND, VERSION)
    try:
        stored = ALARM_KEYS.decode(AlarmState, header["memory"], "memory")
    except NONSENSE as error:
        raise damaged(path, KIND, error) from None
    if stored.logged_rows > checkpoint.progress.row_count:  # the stream was started anew
        return AlarmState(checkpoint.model)
    if stored.model != checkpoint.model:  # a new model inherits no alarm
        return AlarmState(checkpoint.model, stored.logged_rows, stored.logged_flagged)
    return stored
