"""Watch a model in service: its error against the lab, and whether that is still what validation promised.

The alarm looks at the error without the lab's correction. That is what was validated, and the correction would hide
a drift that the model suffers from.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from kmhe.live.labs.scheduler import LabScheduler
from kmhe.live.resume.checkpoint import Checkpoint, opened
from kmhe.online.fitted import Fitted
from kmhe.scoring import Z_95
from kmhe.storage.archive import damaged, read_archive, write_archive
from kmhe.storage.keys import JsonCodec
from kmhe.storage.model_file import fingerprint

KIND, VERSION = "watch", 1
_FEWEST_RESULTS, _USUAL_RESULTS = 12, 20
_FEWEST_ROWS = 100  # results in adjacent rows share their error, so that twenty of them say little
_RAISED, _CLEARED = 2.0, 1.5  # the median error in validation RMSEs; a sound model with normal errors has 0.67


@dataclass
class _Memory:
    model: str
    rows: int = 0  # this and the next two: how far the stream had come when it was last logged
    flagged: int = 0
    acted: float | None = None
    alarms: list[str] = field(default_factory=list)  # states
    raised_at: int = 0  # the rows when the first of them was raised
    retrained: bool = False


_HEADER = JsonCodec(
    {
        _Memory: {
            "model": "model",
            "rows": "rows",
            "flagged": "flagged",
            "acted": "acted",
            "alarms": "alarms",
            "raised_at": "raised_at",
            "retrained": "retrained",
        }
    }
)


class ErrorAlarm:
    """For each state, whether its recent errors are far above those of validation."""

    def __init__(self, model: Fitted, state: Checkpoint, memory: _Memory) -> None:
        self._model, self._memory, self.rows, self._flagged = model, memory, state.seen.history[0], state.flagged
        desk = LabScheduler(model, 0)
        desk.restore(state.labs, state.desk)
        # Not a sample from before the model took over, which it may have been fitted on, nor a mere limit.
        used = desk.used().drop_duplicates(["step", "state"], keep="last")
        self._results = used[(used["step"] > desk.since) & (used["side"] == 0)]
        self._ratios = self._against_validation()
        alarms = [
            name for name, ratio in self._ratios.items() if ratio > (_CLEARED if name in memory.alarms else _RAISED)
        ]
        if alarms and not memory.alarms:
            memory.raised_at, memory.retrained = self.rows, False
        memory.alarms = alarms

    def _against_validation(self) -> dict[str, float]:
        """For each state with enough results, the median of its recent errors in validation RMSEs."""
        validation, ratios = self._model.details.validation, {}
        for name, own in self._by_state(self._results.sort_values("step")):
            promised, steps = validation.rmse.get(name) if validation else None, own["step"].to_numpy()
            if promised and len(own) >= _FEWEST_RESULTS and np.ptp(steps) >= _FEWEST_ROWS:
                recent = own.tail(max(_USUAL_RESULTS, int((steps >= steps[-1] - _FEWEST_ROWS).sum())))
                ratios[name] = float((recent["value"] - recent["plain"]).abs().median()) / promised
        return ratios

    def _by_state(self, results: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        for at, name in enumerate(self._model.columns.states):
            if len(own := results[results["state"] == at]):
                yield name, own

    @property
    def warnings(self) -> list[str]:
        if self._model.details.validation is None:
            return ["The champion has no validation error to compare with, so no alarm can be raised."]
        return [
            f"Alarm: the model's error in {name} has left what validation promised. Over the last results its median "
            f"is {self._ratios[name]:.1f} times the validation RMSE, before correction. Check the sensors, or retrain."
            for name in self._memory.alarms
        ]

    @property
    def wants_retraining(self) -> bool:
        return bool(self._memory.alarms) and not self._memory.retrained

    @property
    def alarm_key(self) -> str:
        return f"{self._memory.model}-{self._memory.raised_at}"

    def news(self) -> dict[str, float]:
        """Figures on the rows and results that have not been logged. Empty with no new row."""
        memory, results = self._memory, self._results
        if self.rows <= memory.rows:
            return {}
        new = results if memory.acted is None else results[results["acted"] > memory.acted]
        metrics = {"flagged_share": (self._flagged - memory.flagged) / (self.rows - memory.rows)}
        metrics |= {"lab_results": len(new), "alarm": bool(memory.alarms)}
        if len(shown := new.dropna(subset="shown")):
            metrics["coverage"] = ((shown["value"] - shown["shown"]).abs() <= Z_95 * shown["std"]).mean()
        for name, own in self._by_state(new):
            metrics[f"rmse/{name}"] = ((own["value"] - own["shown"]) ** 2).mean() ** 0.5
            metrics[f"rmse_uncorrected/{name}"] = ((own["value"] - own["plain"]) ** 2).mean() ** 0.5
            metrics[f"error_ratio/{name}"] = self._ratios.get(name, np.nan)
        return {name: float(value) for name, value in metrics.items() if np.isfinite(value)}

    def mark_logged(self) -> None:
        self._memory.rows, self._memory.flagged = self.rows, self._flagged
        self._memory.acted = float(self._results["acted"].max()) if len(self._results) else None

    def mark_retrained(self) -> None:
        self._memory.retrained = True


@contextmanager
def watching(model: Fitted, state: Path) -> Iterator[ErrorAlarm | None]:
    """None until the model has estimated a row. What is marked is kept in a file beside the state file."""
    path = state.with_name(f"{state.name}.watch")
    with opened(state) as checkpoint:
        if checkpoint is None or checkpoint.model != fingerprint(model):
            yield None
            return
        memory = _Memory(checkpoint.model)
        if path.exists():
            try:
                earlier = _HEADER.decode(_Memory, read_archive(path, KIND, VERSION)[0]["memory"])
            except (KeyError, TypeError) as error:
                raise damaged(path, KIND, error) from None
            if earlier.rows <= checkpoint.seen.history[0]:  # or the stream was started anew
                is_same = earlier.model == memory.model
                memory = earlier if is_same else _Memory(memory.model, earlier.rows, earlier.flagged)
        yield ErrorAlarm(model, checkpoint, memory)
        write_archive(path, KIND, VERSION, {"memory": _HEADER.encode(memory)}, {})
