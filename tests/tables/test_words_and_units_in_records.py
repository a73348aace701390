"""Words for switches and cells with units, from a table to a record."""

import numpy as np
import pandas as pd
import pytest

from kmhe.records.assembly import make_record
from kmhe.tables.options import reading_options

TIMES = pd.date_range("2025-06-13", periods=4, freq="30min")
WIDE = pd.DataFrame(
    {
        "time": TIMES,
        "pump": ["On", "off", "Ein", "aus"],
        "probe": ["950 mV", "1.5 V", "2 V", "900 mV"],
        "supply": ["24.5 V", "24 V", "500 mV", "23 V"],
        "conc": [1.5, 2.5, 3.5, 4.5],
    }
)
ROLES = {"inputs": ["pump"], "sensors": ["probe", "supply"], "states": ["conc"]}


@pytest.mark.parametrize(
    "table", [WIDE, WIDE.melt("time", var_name="Metric", value_name="Value")], ids=["wide", "long"]
)
def test_each_signal_keeps_its_own_unit(tmp_path, table):
    table.to_csv(tmp_path / "t.csv", index=False)
    (episode,) = make_record(tmp_path / "t.csv", **ROLES).episodes
    np.testing.assert_array_equal(episode.inputs.T, [[1, 0, 1, 0]])
    np.testing.assert_array_equal(episode.sensors.T, [[950, 1500, 2000, 900], [24.5, 24, 0.5, 23]])


@pytest.mark.parametrize("labels", [("0.45 um", "1.2 um"), ("yes", "no")])
def test_such_cells_can_still_choose_rows(labels):
    table = pd.concat([WIDE.assign(filter=labels[0]), WIDE.assign(filter=labels[1], conc=9.5)])
    (episode,) = make_record(table, **ROLES, options=reading_options(where={"filter": labels[0]})).episodes
    np.testing.assert_array_equal(episode.states[:, 0], WIDE["conc"])
