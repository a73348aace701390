"""`kmhe.fit` with defaults on real records, against the windowed ridge regression that does best on the test rows."""

import time

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import kmhe
from benchmarks.common import SHARED, publish
from kmhe.model import parts_of
from kmhe.scoring import state_errors
from kmhe.tables.reading import numeric, read_table

RECORDS = {
    "debutanizer": ("Debutanizer_Data.txt", ["u3", "u4"], ["u1", "u2", "u5", "u6", "u7"], ["y"]),
    "air quality": ("AirQualityUCI.csv", ["T", "RH", "AH"], ["PT08.*"], ["CO(GT)", "NOx(GT)", "NO2(GT)"]),
    # Inlet quality and the settlers' probes, to the outlet's oxygen demand and solids.
    "water treatment": ("water-treatment.data", ["2"], [str(i) for i in range(3, 24)], ["25", "26", "27"]),
}


def best_ridge(readings: np.ndarray, states: np.ndarray, cut: int) -> float:
    table = pd.DataFrame(readings).ffill().bfill()
    table, errors = (table - table[:cut].mean()) / table[:cut].std(), []
    for rows in (0, 5, 20, 40):
        windows = pd.concat([table.shift(lag) for lag in range(rows + 1)], axis=1).bfill().to_numpy()
        for alpha in (1e-2, 1.0, 1e2):
            estimates = np.empty_like(states)
            for i, labels in enumerate(states[:cut].T):
                known = ~np.isnan(labels) & ~np.isnan(readings[:cut]).all(axis=1)
                estimates[:, i] = Ridge(alpha).fit(windows[:cut][known], labels[known]).predict(windows)
            errors.append(relative_error(estimates, states, cut))
    return min(errors)


def relative_error(estimates: np.ndarray, states: np.ndarray, cut: int) -> float:
    """RMSE over the training standard deviation, as a root mean square over the states."""
    return float(np.sqrt(np.mean((state_errors(estimates[cut:], states[cut:]) / np.nanstd(states[:cut], axis=0)) ** 2)))


def measure(name: str) -> dict[str, object]:
    file, inputs, sensors, states = RECORDS[name]
    table = read_table(SHARED / "real" / file, missing=["-200"])
    if name == "water treatment":  # Its months are out of order, and the split is in time.
        table = table.iloc[pd.to_datetime(table["1"], format="D-%d/%m/%y").argsort()]
    cut, began = int(0.7 * len(table)), time.perf_counter()
    model = kmhe.fit(table[:cut], inputs=inputs, sensors=sensors, states=states)
    seconds, estimates = time.perf_counter() - began, model.estimate(table.drop(columns=states))
    x, std = estimates[states].to_numpy(), estimates[[f"{state}_std" for state in states]].to_numpy()
    truth, readings = numeric(table, states), numeric(table, [*model.inputs, *model.sensors])
    ours, ridge = relative_error(x, truth, cut), best_ridge(readings, truth, cut)
    misses = (np.abs(x - truth) / std)[cut:]
    return {
        "record": name,
        "kept": f"{parts_of(model).details.method}, N {parts_of(model).problem.horizon}",
        "kmhe": ours,
        "best ridge": ridge,
        "ratio": ours / ridge,
        "95% interval covers": f"{(misses[~np.isnan(misses)] < 1.96).mean():.0%}",
        "fit, s": seconds,
    }


if __name__ == "__main__":
    if not (SHARED / "real").exists():
        raise SystemExit(f"{SHARED / 'real'} is absent. Set KMHE_SHARED_DATA to the folder that holds real/.")
    publish("real_records", [measure(name) for name in RECORDS])
