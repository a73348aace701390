"""An influent that never repeats: fit on the first year of BSM2's, and score the other 244 days."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import kmhe
from benchmarks.common import FOLDERS, covered, publish
from kmhe.arrays import Array
from kmhe.mbr.columns import COLUMNS, REFERENCE_INFLUENT, REFERENCE_TANKS
from kmhe.mbr.equations import FLOW
from kmhe.mbr.influent import packaged_file, read_influent
from kmhe.mbr.simulation import Run, drive, random_controls
from kmhe.scoring import armse

YEAR = 365 * 96
_SEED, _NOISE = 4000, 0.01


def scaled_influent() -> Array:
    """BSM2's plant has a primary clarifier and this one has none. So the first year gets this plant's mean loads."""
    rows = read_influent(packaged_file("dyninfluent_bsm2.csv"))
    means = np.average(rows[:YEAR], axis=0, weights=rows[:YEAR, FLOW])
    means[FLOW] = rows[:YEAR, FLOW].mean()
    return rows * np.divide(REFERENCE_INFLUENT, means, out=np.zeros_like(means), where=means > 0)


def plant_run(influent: Array) -> Run:
    rng = np.random.default_rng(_SEED)
    return drive(REFERENCE_TANKS, random_controls(len(influent), rng), influent, rng, _NOISE)


def scores(model: kmhe.Model, table: pd.DataFrame, truth: Array, cut: int) -> dict[str, object]:
    """The estimator starts cold at the cut. The scale is that of the rows before it."""
    estimates, states = model.estimate(table[cut:]), list(COLUMNS.states)
    x, std = estimates[states].to_numpy(), estimates[[f"{name}_std" for name in states]].to_numpy()
    return {
        "ARMSE": armse(x, truth[cut:], table[states][:cut].std().to_numpy()),
        "95% interval covers": f"{covered(x, std, truth[cut:]).mean():.1%}",
        "rows flagged": f"{(estimates['status'] != 'ok').mean():.1%}",
    }


def main() -> None:
    run = plant_run(scaled_influent())
    table, roles = run.table(), {role: list(getattr(COLUMNS, role)) for role in ("inputs", "sensors", "states")}

    def fitted(method: str | None) -> kmhe.Model:
        return kmhe.fit(table[:YEAR], **roles, bounds={"*": (0, None)}, method=method)

    models = {
        "`kmhe fit` on the first year": lambda: fitted(None),
        "`kmhe fit --method linear` on the first year": lambda: fitted("linear"),
        "the pipeline's `koopman`, which saw none of it": lambda: kmhe.load(FOLDERS.model("koopman")),
    }
    publish("bsm2", [{"model": name} | scores(make(), table, run.truth, YEAR) for name, make in models.items()])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
