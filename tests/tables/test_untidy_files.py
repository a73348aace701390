"""Preambles, several logging runs in one file, damaged lines, decimal marks, and small files that hold a lot."""

import gzip
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kmhe.errors import KmheError
from kmhe.tables import reading
from kmhe.tables.frames import open_tables
from kmhe.tables.numeric import to_floats
from kmhe.tables.parsing import containers, rows
from kmhe.tables.reading import concat_chunks, read_table
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import switch_value

PLANT = pd.DataFrame(
    {
        "time": pd.date_range("2025-06-13", periods=60, freq="30min").strftime("%Y-%m-%d %H:%M"),
        "temp": 60.5 + np.arange(60),
        "cond": 800.25 + np.arange(60),
    }
)
STATISTICS = "\nMEAN VALUE:,61.08,817.2\nSENSOR SERIAL NUMBER:,00A1,00A2\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        (table,) = open_tables(tmp_path / "t.csv", **options)
        return concat_chunks(table.chunks(), table.source)

    return read


def text(frame, units=""):
    header, body = frame.to_csv(index=False, lineterminator="\n").split("\n", 1)
    return f"{header}\n{units}\n{body}" if units else f"{header}\n{body}"


def assert_same(frame, expected):
    assert list(frame) == list(expected)
    for name, column in expected.items():
        if column.dtype.kind == "f":
            np.testing.assert_allclose(to_floats(frame, [name])[:, 0], column)
        else:
            assert frame[name].tolist() == column.tolist()


@pytest.mark.parametrize(
    "preamble",
    [
        "Logger Model: TB100Z,,\nStarted:  Fri Jun 13 00:00:00 EDT 2025,,\nSetting 0:  0,,\n,,\n",
        "Model,TB100Z,rev B\nInterval,30,1800\nOwner,Works,East\n\n",
        "Site:,North works,Tank two\n",
        "".join(f"Setting {number},{number},{number}\n" for number in range(80)),
    ],
    ids=range(4),
)
def test_a_preamble_is_not_the_header(read, preamble):
    table = pd.DataFrame({"Date/Time": PLANT["time"], "Unit": "C", "Value": PLANT["temp"]})
    assert_same(read(preamble + text(table)), table)


@pytest.mark.parametrize("first", ["7 s since boot,32.5,60.1", "2025-06-12 23:30,CAL,WARMUP", "0,CAL,WARMUP"])
@pytest.mark.parametrize("width", [2, 3])
def test_odd_first_rows_are_data(read, first, width):
    frame = read(text(PLANT.iloc[:, :width], "\n".join([",".join(first.split(",")[:width])] * 5)))
    assert list(frame) == list(PLANT)[:width]
    assert len(frame) == 65


def test_words_for_missing_readings_and_for_switches(read):
    frame = read("time,x,pump\n0,1.5,On\n1,unavailable,aus\n2,unknown,Open\n3,2.5,Auto\n")
    np.testing.assert_array_equal(frame["x"], [1.5, np.nan, np.nan, 2.5])
    assert frame["pump"].tolist() == ["On", "aus", "Open", "Auto"]
    assert list(map(switch_value, frame["pump"])) == [1, 0, 1, None]


@pytest.mark.parametrize("order", [["time", "temp", "cond"], ["time", "cond", "temp"], ["cond", "time", "temp"]])
@pytest.mark.parametrize("length", [3, 20])
def test_runs_are_joined_by_name(read, order, length):
    runs = [PLANT[:length], PLANT[length:40][order], PLANT[40:]]
    assert_same(read("".join(STATISTICS + text(run) for run in runs)), PLANT)


def test_runs_that_start_with_labels_or_have_no_time(read):
    for table in (PLANT.assign(site="North")[["site", *PLANT]], PLANT[["temp", "cond"]]):
        runs = [table[:20], table[20:].iloc[:, ::-1]]
        assert_same(read("".join("Mean:,61.08\n" + text(run) for run in runs)), table)


@pytest.mark.parametrize("with_header", [True, False])
def test_a_run_in_other_units_is_converted(read, caplog, with_header):
    later = text(PLANT[20:40].assign(cond=PLANT["cond"] / 1000), ",degC,mS/cm")
    later = later if with_header else later.split("\n", 1)[1]
    frame = read(text(PLANT[:20], ",°C,uS/cm") + later + text(PLANT[40:], ",°C,uS/cm"))
    assert_same(frame, PLANT)
    assert frame.attrs["units"] == {"temp": "°C", "cond": "uS/cm"}
    assert "'cond' is in mS/cm from here" in caplog.text
    assert "'temp'" not in caplog.text


def test_a_run_in_a_unit_that_cannot_be_converted_is_refused(read):
    frame = read(text(PLANT[:20], ",°C,uS/cm") + text(PLANT[20:], ",°C,ppm"))
    with pytest.raises(KmheError, match="line 25 .* ppm"):
        to_floats(frame, ["cond"])


def test_a_run_with_other_columns(read, caplog):
    frame = read(text(PLANT[:20]) + text(PLANT[20:].rename(columns={"temp": "pH"}).assign(ORP=1.5)))
    assert_same(frame, PLANT.assign(temp=PLANT["temp"][:20]))
    assert "line 22: a new header has no column 'temp'" in caplog.text
    assert "adds 'pH', 'ORP'" in caplog.text
    with pytest.raises(KmheError, match="line 22: another table starts"):
        read(text(PLANT[:20]) + text(PLANT[20:].set_axis(["Zeit", "a", "b"], axis=1)))


def test_a_half_written_line_follows_the_last_header(read):
    frame = read(text(PLANT[:20]) + text(PLANT[20:][["time", "cond", "temp"]])[:-1], growing=True)
    assert_same(frame, PLANT)


@pytest.mark.parametrize(
    ("damage", "keeps_time"),
    [
        (b"{time},1,2,3", True),
        (b"{time},9", True),
        (b"{time},9\0\0\0\0.5,800", True),
        (b"\0" * 4096 + b"{time},90.5,830", True),
        (b"{time},9\xff.5,800", True),
        (b'{time},"90.5,830', True),
        (b"2025-06-1", False),
        (b"0.5,830", False),
        (b"\0" * 3_000_000, False),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("name", ["temp", "temp °C"])
def test_a_damaged_line_is_set_aside(read, caplog, damage, keeps_time, name):
    expected = PLANT.rename(columns={"temp": name})
    lines = text(expected).encode().split(b"\n")
    lines[31] = damage.replace(b"{time}", PLANT["time"][30].encode())
    expected.loc[30, [name, "cond"]] = np.nan
    assert_same(read(b"\n".join(lines)), expected if keeps_time else expected.drop(30))
    assert "line 32" in caplog.text


def test_many_damaged_lines_are_refused_but_not_one_new_row(read):
    with pytest.raises(KmheError, match="line 32: has 5 cells.* 30 of 60 rows"):
        read(text(PLANT[:30]) + text(PLANT[30:]).split("\n", 1)[1].replace(".", ","), growing=True)
    assert read("time,temp\n2025-06-13 00:00,1.5\n2025-06-13 00:30,1,5\n", growing=True)["temp"].count() == 1


@pytest.mark.parametrize("cell", ["９０.５", "90±1", "90.5кг"])
def test_foreign_signs_are_no_damage(read, cell):
    assert_same(read(text(PLANT).replace(",90.5,", f",{cell},"))[["time", "cond"]], PLANT[["time", "cond"]])


def test_remarks_may_hold_anything(read, caplog):
    remarks = ['two\nlines, "quoted"', 'a 6" pipe', "pad\0\0", "é1", *["x"] * 56]
    assert_same(read(text(PLANT.assign(remark=remarks)))[list(PLANT)], PLANT)
    assert not caplog.text


@pytest.mark.parametrize(
    ("cells", "usual", "expected"),
    [
        ("1,234", ",", 1.234),
        ("1,234", ".", 1.234),  # semicolons speak for a decimal comma
        ("1.234", ",", 1234),
        ("2.5 1.234", ",", 1.234),
        ("1,234", None, 1.234),
    ],
)
def test_the_usual_decimal_mark_decides_cells_in_doubt(read, cells, usual, expected):
    frame = read("n;x\n" + "".join(f"1;{cell}\n" for cell in cells.split()), decimal_mark=usual)
    assert frame["x"].iloc[-1] == expected


@pytest.mark.parametrize(("usual", "chunk_cells"), [(",", 1000), (",", 8), (None, 8)])
def test_later_rows_cannot_change_the_decimal_mark(read, monkeypatch, usual, chunk_cells):
    monkeypatch.setattr(reading, "CHUNK_CELLS", chunk_cells)
    with pytest.raises(KmheError, match="'1,234' was read with a decimal comma, but later"):
        read("n;x\n" + "1;1,234\n" * 4 + "1;987.5\n" * 4, decimal_mark=usual)


@pytest.mark.parametrize(
    "options",
    [{}, {"use_dictionary": False}, {"use_dictionary": False, "column_encoding": {"log": "DELTA_BYTE_ARRAY"}}],
)
def test_long_text_in_parquet_is_not_kept(tmp_path, options):
    table = pa.table({"log": ["x" * 300_000] * 60, "nested": [[1, 2]] * 60, **PLANT})
    pq.write_table(table, tmp_path / "t.parquet", compression="zstd", **options)
    frame = read_table(tmp_path / "t.parquet")
    assert list(frame) == table.column_names
    assert_same(frame[list(PLANT)], PLANT)
    assert frame["log"].str.len().max() <= SETTINGS.max_cell_characters


def test_empty_lines_are_passed_over_up_to_a_limit(read, monkeypatch):
    assert_same(read(gzip.compress(b"\n" * 500 + text(PLANT).replace(",", ";").encode())), PLANT)
    monkeypatch.setattr(rows, "SETTINGS", replace(SETTINGS, max_empty_lines=1000, max_remark_lines=1000))
    for filler, kind in (("\n", "empty"), ("# note\n", "comments")):
        with pytest.raises(KmheError, match=f"1,001 of its first 1,062 lines are {kind}"):
            read(text(PLANT) + filler * 5000)


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "SETTINGS", replace(SETTINGS, freely_unpacked_bytes=2**20))
    filler = b" " * 2**22
    (tmp_path / "t.gz").write_bytes(gzip.compress(filler))
    openpyxl.Workbook().save(tmp_path / "t.xlsx")
    for name in ("t.zip", "t.xlsx"):
        with zipfile.ZipFile(tmp_path / name, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", filler)
    for name in ("t.gz", "t.zip", "t.xlsx"):
        with pytest.raises(KmheError, match="unpacks to over 250 times"):
            read_table(tmp_path / name)
