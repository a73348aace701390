"""Units that a file writes itself: in a row of their own, or in the cells."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kmhe.errors import KmheError
from kmhe.tables import reading
from kmhe.tables.frames import open_tables
from kmhe.tables.numeric import to_floats
from kmhe.tables.reading import read_table
from kmhe.tables.unit_conversion import conversion

BODY = "".join(f"2025-06-13 0{hour}:00,3{hour}.5,60.{hour}\n" for hour in range(6))
UNITS = {"feed": "L/min", "temp": "degC"}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", **options)

    return read


def column(name, cells, separator=","):
    rows = [f"2025-06-13 {hour:02}:00{separator}{cell}" for hour, cell in enumerate(cells)]
    return "\n".join([f"time{separator}{name}", *rows, ""])


@pytest.mark.parametrize(
    ("value", "source", "expected", "target"),
    [
        (0.8, "mS/cm", 800, "µS/cm"),
        (1, "uS/cm", 1, "μS/cm"),
        (1, "MS", 1e9, "mS"),
        (3, "mg/l", 3, "g/m³"),
        (3, "mg L-1", 3000, "[ug/L]"),
        (100, "L/min", 6, "m^3/h"),
        (90, "min", 1.5, "hours"),
        (100, "degC", 212, "°F"),
        (300, "K", 26.85, "℃"),
        (9, "°F/min", 300, "K/h"),
        (14.5037738, "PSI", 1, "bar"),
        (1013, "hPa", 1013, "mbar"),
        (2, "mg/L as N", 2, "g N/m3"),
        (5, "CFU/100 mL", 0.05, "CFU/mL"),
        (7, "widgets", 7, " widgets"),
    ],
)
def test_conversions(value, source, expected, target):
    factor, offset = conversion(source, target)
    assert factor * value + offset == pytest.approx(expected)


@pytest.mark.parametrize(
    "pair",
    [
        *("mg/L as N|mg/L as NO3", "mg/L as N|mg/L", "mg N/L|mg P/L", "ppm|mg/L", "mg/kg|mL/m3", "Mg/L|mg/L"),
        *("barg|bar", "Nm3/h|m3/h", "gpm|L/min", "mS|ms", "NTU|FNU", "foo|Foo", "|m", "°C rise|K rise", "m/|m"),
    ],
)
def test_what_is_not_certain_is_not_converted(pair):
    assert conversion(*pair.split("|")) is None


@pytest.mark.parametrize(
    "heading",
    [
        "time,feed,temp\n,L/min,degC\n",
        ",L/min,degC\ntime,feed,temp\n",
        "time,feed,temp\n[-],[L/min],(degC)\n",
        "time,feed,temp\n,Flow into the tank,At the outlet\nUnits:,L/min,degC\n",
        "# time,feed,temp\n# -,L/min,degC\n",
    ],
)
def test_a_row_of_units(read, heading):
    frame = read(heading + BODY)
    assert list(frame) == ["time", "feed", "temp"]
    assert frame.attrs["units"] == UNITS
    assert len(frame) == 6


@pytest.mark.parametrize("heading", ["time,feed,temp\n,Pump,Outlet\n", ",Inlet,\ntime,feed,temp\n", "time,feed,temp\n"])
def test_other_rows_give_no_units(read, heading):
    assert read(heading + BODY).attrs["units"] == {}


def test_cells_are_converted_to_the_first_unit_in_any_chunk(read, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CELLS", 4)
    frame = read(column("probe", ["", "Bad", "950 mV", "1.02 V", "-9999 V", "-3e2 µV"]), missing=["-9999"])
    np.testing.assert_allclose(to_floats(frame, ["probe"])[:, 0], [np.nan, np.nan, 950, 1020, np.nan, -0.3])
    assert frame.attrs["units"] == {"probe": "mV"}


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["45%", "46.5 %"], [45, 46.5], "%"),
        (["60,5 °C", "1,234 °C"], [60.5, 1.234], "°C"),
        (["800 ms", "1.2 s", "2 mins"], [800, 1200, 120_000], "ms"),
        (["1 200 m³/h", "1,5 m³/s"], [1200, 5400], "m³/h"),
        (["3.5 A", "3 A"], [3.5, 3], "A"),
    ],
)
def test_cells_with_units(read, cells, values, unit):
    frame = read(column("x", cells, ";"))
    assert frame["x"].tolist() == pytest.approx(values)
    assert frame.attrs["units"] == {"x": unit}


def test_a_table_with_no_time_and_only_such_cells(read):
    frame = read("feed,temp\n32.5 L/min,60.1 °C\n33 L/min,60.2 °C\n")
    assert frame.to_dict("list") == {"feed": [32.5, 33], "temp": [60.1, 60.2]}


def test_names_that_look_like_such_cells(read):
    assert list(read("254 nm,280 nm\n1.5,2.5\n1.6,2.6\n")) == ["254 nm", "280 nm"]


@pytest.mark.parametrize("cells", [["1.5 V", "2 bar"], ["950", "1.2 K"], ["950", "1.2 V"]])
def test_a_cell_that_cannot_be_converted_is_refused(read, cells):
    with pytest.raises(KmheError, match=f"line 3 .*'{cells[1]}'"):
        to_floats(read(column("x", cells)), ["x"])


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("NH4", ["0.5 U", "<0.1", "ND", "0.7 J"]),
        ("Sample point", ["3 A", "3 B", "4.1 A"]),
        ("Becken", ["3 A", "3 B", "4 C"]),
        ("Depth", ["0.5 m", "5 m"]),
        ("round", ["1st", "2nd", "12h"]),
        ("count", ["1.2 K", "1.3 K"]),
    ],
)
def test_labels_and_lab_cells_stay_text(read, name, cells):
    frame = read(column(f"{name},y", [f"{cell},1.5" for cell in cells]))
    assert frame[name].tolist() == cells
    assert frame.attrs["units"] == {}


def test_the_values_of_a_long_table_have_no_one_unit(read):
    frame = read("Time,Metric,Value\n2025-06-13 00:00,probe,950 mV\n2025-06-13 00:00,supply,23.9 V\n")
    assert frame["Value"].tolist() == ["950 mV", "23.9 V"]
    assert frame.attrs["units"] == {}


def test_frames_workbooks_and_parquet(tmp_path):
    given = pd.DataFrame({"x": [1.5, 2.5, 3.5], "probe": ["950 mV", None, "1.5 V"]})
    given.to_parquet(tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    for row in [list(given), *given.fillna("").to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    for table in open_tables([given, tmp_path / "t.parquet", tmp_path / "t.xlsx"]):
        np.testing.assert_array_equal(table.head["probe"], [950, np.nan, 1500])
        assert table.head.attrs["units"] == {"probe": "mV"}
    assert given["probe"][0] == "950 mV"
    assert not given.attrs


def test_a_frame_that_was_read_keeps_its_units(read):
    (table,) = open_tables(read("time,feed,temp\n,L/min,degC\n" + BODY))
    assert table.head.attrs["units"] == UNITS
