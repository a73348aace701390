"""No lab value changes an estimate before it is known, however the tables are cut or the calls divided."""

from pathlib import Path

import lab_records as labs
import numpy as np
import pandas as pd
import pytest
from lab_records import ROW, STATES

from kmhe.live.files import estimate_file
from kmhe.live.frames import estimate_frame
from kmhe.live.labs.source import Labs
from kmhe.tables.options import reading_options

ROWS = 130
TURN = 100  # the row from which a filled column is real


def own_table(rng, kind):
    """Filled at first, then real, with an early value below no stated limit, a late lowest value, and a word."""
    real = labs.plant(ROWS, rng.integers(100))
    real[STATES] += 0.03
    table = pd.concat([labs.filled(real, kind)[:TURN], real[TURN:]]).astype({"NH4": object})
    table.loc[rng.choice(40, 2, replace=False), "NH4"] = ["BDL", "pending"]
    table.loc[ROWS - 8, "NH4"] = 1.0
    return table.assign(Reported=table["time"] + 3 * ROW)


def lab_table(rng, plant):
    """Results with a little of all that a lab's table may hold. The worst comes late."""
    lab = plant[["time", *STATES]][2 :: labs.SPACING].assign(Fraction="Total", Status="Final")
    lab["Reported"] = lab["time"] + ROW * rng.integers(1, 12, len(lab))
    early, middle, late = (part.sample(3, random_state=rng) for part in (lab[:4], lab[4:9], lab[9:]))
    lab.loc[middle.index[0], "Status"] = "Superseded"
    extras = [
        early.assign(NH4=early["NH4"] + [0.01, 0.3, 0.6]),  # replicates
        late.assign(NH4=late["NH4"] + 4),  # and such as cannot be
        middle[:1].assign(NH4=middle["NH4"] + 0.05, Reported=middle["Reported"] + 9 * ROW),
        middle[1:].assign(
            time=middle["time"] + 2 * ROW, Reported=middle["Reported"] + 2 * ROW, NH4=5.0, Fraction="Dissolved"
        ),
        late[:1].assign(time=late["time"] + 2 * ROW, Reported=late["Reported"] + 2 * ROW, NH4=1.0),
        early[:1].assign(time=early["time"] + 2 * ROW, Reported=early["Reported"] + 2 * ROW, NH4="ND", NO3="pending"),
        early[:1].assign(time=pd.Timestamp("2034-05-14"), Reported=pd.Timestamp("2034-05-15")),
    ]
    return pd.concat([lab, *extras], ignore_index=True).sort_values("time", kind="stable")


def check_causality(seed, kind, form, timing, shift):
    rng = np.random.default_rng(seed)
    model = labs.model(kind)
    options = reading_options(lab_shift=shift and f"{15 * shift}min")
    when = {"delay": {"delay": 2 * ROW}, "reported": {"reported": "Reported"}, "at once": {}}[timing]
    if form == "own":
        plant = own_table(rng, "held" if kind == "real" else kind)
        tables = [plant]
        known = [plant["time"]]
    else:
        plant = labs.plant(ROWS, seed)
        plant[STATES] += 0.03
        lab = lab_table(rng, plant)
        again = lab[lab["Status"] == "Final"].sample(6, random_state=rng).assign(NH4=[10.0, 10.1, 10.2, 20, 21, 22])
        tables = [lab, again] if form == "wide" else [labs.as_long(lab)]
        known = [table["Reported" if timing == "reported" else "time"] + (shift or 0) * ROW for table in tables]
        plant = plant.drop(columns=STATES)

    def between(start, stop):
        """The rows, and the lab's tables of what became known during them."""
        first = plant["time"][start - 1] if start else pd.Timestamp.min
        last = plant["time"][stop - 1] if stop < ROWS else pd.Timestamp.max
        parts = [table[(times > first) & (times <= last)] for table, times in zip(tables, known, strict=True)]
        return plant[start:stop], parts

    def estimate(rows, parts):
        return estimate_frame(model, rows, options=options, labs=Labs(parts, **when))

    def call(rows, parts, out, resume):
        paths = [f"lab{number}.csv" for number in range(len(parts))]
        for table, path in zip([rows, *parts], ["in.csv", *paths], strict=True):
            table.to_csv(path, index=False)
        estimate_file(model, "in.csv", out, resume=resume, options=options, labs=Labs(paths, **when))
        return Path(out).read_text().splitlines()

    whole = estimate(*between(0, ROWS))
    assert (whole["NH4"] != estimate_frame(model, plant)["NH4"])[:TURN].any()
    stops = sorted({int(rng.integers(3, 30)), int(rng.integers(30, TURN)), TURN})
    for stop in stops:
        pd.testing.assert_frame_equal(estimate(*between(0, stop)), whole[:stop], check_exact=True)

    grows = seed % 2
    for start, stop in zip([0, *stops], [*stops, ROWS], strict=True):
        resumed = call(*between(0 if grows else start, stop), "out.csv", "state")
    assert resumed == call(*between(0, ROWS), "whole.csv", None)


CASES = [
    ("real", "wide", "delay", None),
    ("real", "long", "reported", None),
    ("held", "wide", "reported", -3),
    ("interpolated", "long", "at once", 2),
    ("real", "own", "at once", None),
    ("real", "own", "reported", 4),
    ("held", "own", "delay", -5),
    ("held", "own", "at once", None),
    ("interpolated", "own", "at once", None),
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)), ids=str)
def test_a_beginning_and_a_resumed_stream_give_the_estimates_of_the_whole(seed, case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_causality(seed, *case)
