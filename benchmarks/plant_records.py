"""The real records, and the three ways in which they are split and scored."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from benchmarks.common import SHARED
from kmhe.arrays import Array
from kmhe.scoring import state_errors

FOLDER = SHARED / "records"
_TRAINING_SHARE, _SPARSE_VALUES = 0.7, 200


def record_names() -> list[str]:
    if not (FOLDER / "index.json").exists():
        raise SystemExit(f"{FOLDER} is absent. Set KMHE_SHARED_DATA to the folder that holds records/.")
    return list(json.loads((FOLDER / "index.json").read_text()))


@dataclass(frozen=True)
class Task:
    """Fit on the first 70% of the rows, and score the rest. With `validation`, the same within that first 70%."""

    name: str
    sparse: bool
    validation: bool = False

    @cached_property
    def roles(self) -> dict[str, list[str]]:
        entry = json.loads((FOLDER / "index.json").read_text())[self.name]
        return {role: entry[role] for role in ("inputs", "sensors", "states")}

    @cached_property
    def table(self) -> pd.DataFrame:
        table = pd.read_csv(FOLDER / f"{self.name}.csv")
        return table[: int(_TRAINING_SHARE * len(table))] if self.validation else table

    @property
    def cut(self) -> int:
        return int(_TRAINING_SHARE * len(self.table))

    @cached_property
    def truth(self) -> Array:
        return self.table[self.roles["states"]].to_numpy(float)

    @property
    def every(self) -> int:
        """Of the rows with a lab value, every so many keep it."""
        count = np.isfinite(self.truth[: self.cut]).any(axis=1).sum()
        return max(1, round(count / _SPARSE_VALUES)) if self.sparse else 1

    @property
    def delay(self) -> int:
        """Rows from a sample to its result."""
        return max(1, self.every // 4)

    @cached_property
    def labels(self) -> Array:
        """The lab values that a method may see: in training, and in the third way once they are known."""
        kept, labels = np.flatnonzero(np.isfinite(self.truth).any(axis=1))[:: self.every], self.truth * np.nan
        labels[kept] = self.truth[kept]
        return labels

    def frame(self) -> pd.DataFrame:
        return self.table.assign(**dict(zip(self.roles["states"], self.labels.T, strict=True)))

    def error(self, estimates: Array) -> float:
        """RMSE over the training standard deviation, as a root mean square over the states."""
        errors = state_errors(estimates[self.cut :], self.truth[self.cut :]) / np.nanstd(self.truth[: self.cut], axis=0)
        return float(np.sqrt(np.mean(errors**2)))

    def scores(self, estimates: Array, low: Array, high: Array) -> dict[str, float]:
        """The error, and the coverage and interval score of the 95% intervals from `low` to `high`.

        The interval score is the width, plus 40 times the distance of a value that lies outside (Gneiting and Raftery
        2007, section 6.2). It is in training standard deviations, as a mean over the states.
        """
        outside = np.maximum(np.maximum(low - self.truth, self.truth - high), 0)[self.cut :]
        interval_scores = np.nanmean((high - low)[self.cut :] + 2 / 0.05 * outside, axis=0)
        return {
            "error": self.error(estimates),
            "covered": float((outside[~np.isnan(outside)] == 0).mean()),
            "interval score": float(np.mean(interval_scores / np.nanstd(self.truth[: self.cut], axis=0))),
        }
