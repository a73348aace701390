"""The tank with lab results of several forms, and its model under the schema that each form gives."""

import re
from functools import cache

import numpy as np
import pandas as pd
import tank

from kmhe.records.assembly import make_record
from kmhe.tables.options import reading_options

STATES = tank.ROLES["states"]
ROW = pd.Timedelta("15min")
SPACING = 6  # rows between results
_COUNTS = (
    r"(?:[Ll]eft out|merged|which hold) (\d+) result\(s\)",
    r"left out (\d+) row\(s\) that do not have",
    r": (\d+) (?:result|value)\(s\) (?!were reported before)",
)


def plant(rows, seed=1):
    return tank.record(rows, seed).round(dict.fromkeys(STATES, 3))


def filled(table, kind):
    """The table with a result in every few rows, and between them nothing, or what a historian fills in."""
    results = table[STATES][2::SPACING].reindex(table.index)
    if kind == "held":
        results = results.ffill().bfill()
    if kind == "interpolated":
        results = results.interpolate().bfill().round(3)
    return table.assign(**results)


def as_long(lab):
    others = [name for name in lab if name not in STATES]
    long = lab.melt(others, var_name="Parameter", value_name="Result").dropna(subset="Result")
    return long.sort_values("time", kind="stable", ignore_index=True)


def record(*tables, exclude=(), **options):
    return make_record(list(tables), **tank.ROLES, exclude=exclude, options=reading_options(**options))


def model_of(*tables, **options):
    """Fitting anew would change only the numbers."""
    return tank.fitted().with_details(reading=record(*tables, **options).reading)


@cache
def model(kind):
    history = filled(plant(300, 0), kind)
    if kind != "real":
        return model_of(history)
    lab = as_long(history[["time", *STATES]]).assign(Fraction="Total").astype({"Result": object})
    lab.loc[history["NH4"].dropna().argmin() * 2, "Result"] = "ND"
    return model_of(history.drop(columns=STATES), lab)


def counted(notes):
    """How many results the notes say were not used."""
    text = "\n".join(notes)
    count = sum(int(number) for pattern in _COUNTS for number in re.findall(pattern, text))
    return count + sum(int(total) - int(used) for used, total in re.findall(r"only (\d+) of its (\d+) values", text))


def result_count(found):
    return sum(int(np.isfinite(episode.states).sum()) for episode in found.episodes)
