import datetime as dt
import io
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kmhe.errors import KmheError
from kmhe.records.assembly import make_record
from kmhe.tables import reading
from kmhe.tables.frames import open_tables
from kmhe.tables.numeric import to_floats
from kmhe.tables.reading import read_table
from kmhe.tables.settings import SETTINGS
from kmhe.tables.writing import write_table

CLEAN = "time,flow,T °C\n0,1200.5,-3.25\n1,1300,4.5\n2,1250.75,\n3,980,6\n"
VALUES = [[0, 1200.5, -3.25], [1, 1300, 4.5], [2, 1250.75, np.nan], [3, 980, 6]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "grouped thousands": EUROPEAN.replace("1200", "1.200").replace("1300", "1.300").replace("1250", "1 250"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("1300", '"1,300"'),
    "aligned": "time   flow   T °C\n  0  1200.5  -3.25\n  1  1300  4.5\n  2  1250.75  NaN\n  3  980  6\n",
    "titles": "sep=,\nPlant 4 export\nExported,2024-05-01\n\n" + CLEAN,
    "group row": ",Inlet,\n" + CLEAN,
    "units": f"{HEADER}\nd,m3/d,°C\n{BODY}",
    "dashes for units": f"{HEADER}\n-,-,-\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": "# made by a logger, version 2\n# " + CLEAN + "# end\n",
    "totals": CLEAN + "Total,4731.25,7.25\nEnd of report\n",
    "repeated header": CLEAN.replace("\n2,", f"\n{HEADER}\n2,"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "historian word": CLEAN.replace("75,", "75,I/O Timeout"),
    "question mark": CLEAN.replace("75,", "75, ? "),
    "unicode minus": CLEAN.replace("-", "\u2212"),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return save


def assert_clean(frame):
    assert list(frame) == ["time", "flow", "T °C"]
    np.testing.assert_array_equal(to_floats(frame, list(frame)), VALUES)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_table(saved, spelling):
    assert_clean(read_table(saved(SPELLINGS[spelling])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert_clean(read_table(saved(CLEAN, encoding)))


def test_a_cyrillic_code_page(saved):
    names = ["время", "расход воздуха", "температура воды"]
    assert list(read_table(saved(",".join(names) + "\n" + BODY, "cp1251"))) == names


def test_a_table_with_no_header_keeps_its_first_row(saved):
    frame = read_table(saved(BODY.replace("-3.25", "Bad")))
    assert list(frame) == ["1", "2", "3"]
    assert frame["2"].tolist() == [1200.5, 1300, 1250.75, 980]


def test_rows_with_no_reading_at_the_start_are_kept(saved):
    frame = read_table(saved("a,b,c\nBad,Bad,Bad\n1,,\n4,5,6\n7,8,9\n"))
    np.testing.assert_array_equal(frame["a"], [np.nan, 1, 4, 7])


def test_a_row_with_only_a_label_is_kept(saved):
    np.testing.assert_array_equal(read_table(saved("site,a,b\nN,1,2\nN,,\nN,3,4\n"))["a"], [1, np.nan, 3])


def test_aligned_date_and_clock_make_one_column(saved):
    frame = read_table(saved("time a\n2024-05-01 10:00 1.5\n2024-05-01 11:00 2.5\n"))
    assert frame.to_dict("list") == {"time": ["2024-05-01 10:00", "2024-05-01 11:00"], "a": [1.5, 2.5]}


def test_missing_markers_match_by_value_and_spare_the_time(saved):
    frame = read_table(saved("time;a\n0;-200,0\n1;0\n2;Kaputt\n3;1,5\n"), missing=["-200", "0", "kaputt"])
    np.testing.assert_array_equal(to_floats(frame, ["time", "a"]).T, [[0, 1, 2, 3], [np.nan, np.nan, np.nan, 1.5]])


@pytest.mark.parametrize("cell", ["30.044.50", "12 mg/L", "<0.1", "1_000", "0x10"])
def test_a_damaged_cell_is_refused_only_when_used(saved, cell):
    frame = read_table(saved("Title\n\n" + CLEAN.replace("\n2,1250.75", f"\n\n2,{cell}")))
    np.testing.assert_array_equal(to_floats(frame, ["t °c"])[:, 0], [-3.25, 4.5, np.nan, 6])
    with pytest.raises(KmheError, match=rf"t.csv, line 7 \(data row 3\), column 'flow': '{cell}'"):
        to_floats(frame, ["flow"])


def test_a_mark_that_could_mean_either_is_refused(saved):
    with pytest.raises(KmheError, match="'1.300' could have a decimal mark or a thousands mark"):
        to_floats(read_table(saved(EUROPEAN.replace("1300", "1.300"))), ["flow"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        (HEADER, "no rows"),
        (CLEAN.replace("4.5", "4,5"), "line 3: has 4 cells"),
        (CLEAN + "4,99", "line 6: the file ends in the middle"),
        (CLEAN.replace("1300", '"1300'), "line 3: a quote"),
        ("a b c\n1 2 3\n4 5\n7 8 9\n", "line 3: has 2 cells"),
        ("\x00\x01\x02\x03" * 50, "not a table"),
        ("PK\x03\x04 and no more", "not a readable xlsx"),
        ("PAR1 and no more", "not a complete Parquet"),
        ("1," * 6000 + "\n", "limit is 5,000"),
        ("1" * (SETTINGS.max_line_characters + 1), "over the limit"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_broken_files_name_the_cause(saved, text, message):
    with pytest.raises(KmheError, match=message):
        read_table(saved(text))


def test_size_limits(saved, monkeypatch):
    monkeypatch.setattr(reading, "MAX_CELLS", 5)
    with pytest.raises(KmheError, match="more than 5 cells"):
        read_table(saved(CLEAN))
    monkeypatch.setattr(reading, "MAX_BYTES", 5)
    with pytest.raises(KmheError, match="larger than the limit"):
        read_table(saved(CLEAN))


def test_a_short_row_is_named(saved, caplog):
    assert_clean(read_table(saved(CLEAN.replace("75,", "75"))))
    assert "end early, first on line 4" in caplog.text


def test_chunks_make_up_the_table(saved, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CELLS", 6)
    path = saved(EUROPEAN + "\n4;x;1\n")
    (table,) = open_tables(path)
    assert [len(chunk) for chunk in table.chunks()] == [2, 2, 1]
    assert_clean(read_table(path)[:4])
    with pytest.raises(KmheError, match="line 7"):
        to_floats(read_table(path), ["flow"])


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["Export"], [], ["Date", "Time", "a", "b"], [None, None, "mg/L", "%"]):
        sheet.append(row)
    for hour, cell in enumerate([1.234, "2,5", "#N/A"]):
        sheet.append([dt.datetime(2024, 5, 1), dt.time(hour), cell, 1.125])
    book.save(tmp_path / "t.xlsx")
    record = make_record(read_table(tmp_path / "t.xlsx"), sensors=["a"], states=["b"])
    assert record.period.length == 3600
    np.testing.assert_array_equal(np.hstack(record.episodes[0]), [[1.234, 1.125], [2.5, 1.125], [np.nan, 1.125]])


def test_a_parquet_index_of_times_becomes_a_column(tmp_path):
    index = pd.date_range("2024-05-01", periods=2)
    pd.DataFrame({"a": [1, -200]}, index=index).to_parquet(tmp_path / "t.parquet")
    frame = read_table(tmp_path / "t.parquet", missing=["-200"])
    assert frame["time"].tolist() == list(index)
    np.testing.assert_array_equal(frame["a"], [1, np.nan])


def test_text_in_a_dataframe_is_read_like_text_in_a_file():
    frame = pd.DataFrame({"a": ["1,5", "Bad", None], "b": [1, "2.5", np.inf], "c": pd.array([1, None, 3]), "d": "x"})
    np.testing.assert_array_equal(to_floats(frame, "abc"), [[1.5, 1, 1], [np.nan, 2.5, np.nan], [np.nan, np.nan, 3]])
    with pytest.raises(KmheError, match="row 1, column 'd'"):
        to_floats(frame, ["d"])


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.floats(-1e4, 1e4)), min_size=1))
def test_floats_survive_a_round_trip(tmp_path_factory, suffix, rows):
    path = tmp_path_factory.mktemp("floats") / f"t.{suffix}"
    write_table(pd.DataFrame(rows, columns=["a", "b"]), path)
    np.testing.assert_array_equal(to_floats(read_table(path), ["a", "b"]), rows)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_names_and_text_stay_text(tmp_path, suffix):
    names = ["=1+1", "@SUM(A1)", "-dp", "'=x", 'a,"b";c', "note"]
    path = tmp_path / f"t.{suffix}"
    write_table(pd.DataFrame([[-1.5, 2, 3, 4, 5, "=cmd"]] * 2, columns=names), path)
    if suffix == "xlsx":
        assert "f" not in {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row}
    else:
        cells = pd.read_csv(path, sep="," if suffix == "csv" else "\t", header=None, dtype=str)
        assert not any(cell.startswith(("=", "@", "-", "+")) for cell in [*cells.iloc[0], *cells[5]])
    back = read_table(path)
    assert back.iloc[0].to_dict() == dict(zip(names, [-1.5, 2, 3, 4, 5, "=cmd"], strict=True))


def test_writing_to_standard_output_and_to_a_bad_path(tmp_path, capsys):
    frame = pd.read_csv(io.StringIO(CLEAN))
    write_table(frame, "-")
    assert capsys.readouterr().out == CLEAN
    with pytest.raises(KmheError, match="cannot write '.xls'"):
        write_table(frame, tmp_path / "t.xls")
    assert not list(tmp_path.iterdir())


def real(name):
    path = Path(os.environ.get("KMHE_SHARED_DATA", "../shared/data")) / name
    if not path.exists():
        pytest.skip(f"{path} is absent; set KMHE_SHARED_DATA to the folder of public data")
    return path


def test_the_debutanizer_record():
    path = real("real/Debutanizer_Data.txt")
    frame = read_table(path)
    np.testing.assert_array_equal(
        to_floats(frame, [*(f"u{n}" for n in range(1, 8)), "y"]), np.loadtxt(path, skiprows=1)
    )


def test_the_air_quality_record():
    path = real("real/AirQualityUCI.csv")
    record = make_record(read_table(path, missing=["-200"]), sensors=["PT08.*"], states=["CO(GT)"])
    expected = pd.read_csv(path, sep=";", decimal=",", usecols=["CO(GT)"]).dropna().replace(-200, np.nan)
    assert (record.columns.time, len(record.columns.sensors), record.period.length) == (("Date", "Time"), 5, 3600)
    (episode,) = record.episodes
    np.testing.assert_array_equal(episode.states, expected)


def test_the_water_treatment_record():
    record = make_record(read_table(real("real/water-treatment.data")), sensors=["2-5"], states=[24])
    assert (record.columns.time, record.period.length) == (("1",), 86_400)
    read = ~np.isnan(np.vstack([episode.sensors for episode in record.episodes])).all(axis=1)
    assert read.sum() == 527
    assert read[:5].tolist() == [True] * 4 + [False]  # 1 to 4 January 1990, which the file has in its third month


def test_an_iwa_influent_file():
    path = real("influent/Inf_rain_2006.txt")
    frame = read_table(path)
    np.testing.assert_array_equal(to_floats(frame, list(frame)), np.loadtxt(path, skiprows=1))
