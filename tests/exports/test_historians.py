"""The tank's record as other historians and loggers would write it. Each must give what the plain table gives."""

import bz2
import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import tank

from kmhe.errors import KmheError
from kmhe.live.files import estimate_file
from kmhe.records.assembly import make_record
from kmhe.records.record import join_episodes
from kmhe.tables import reading
from kmhe.tables.options import reading_options

WIDE = tank.record(60).round({"air": 3, "DO": 3, "pH": 3, "NH4": 3, "NO3": 3})
TAGS = list(WIDE.columns[1:])
NUMBERS = ["NH4", "NO3", "NH4_std", "NO3_std"]


def long(frame=WIDE):
    return frame.melt("time", var_name="tag").sort_values("time", kind="stable", ignore_index=True)


def saved(frame, name="t.csv", above="", header=True, **options):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(above + frame.to_csv(index=False, header=header, **options))
    return name


def one_file_each(name="tags/{}.csv"):
    for tag in TAGS:
        saved(WIDE[["time", tag]].set_axis(["Timestamp", "Value"], axis=1).assign(Quality="Good"), name.format(tag))
    return "tags"


def zipped(*paths):
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in paths:
            archive.write(path)
    return "t.zip"


def packed(path, compress, suffix):
    Path(f"t.csv.{suffix}").write_bytes(compress(Path(path).read_bytes(), compresslevel=1))
    return f"t.csv.{suffix}"


def pairs():
    return pd.concat([WIDE[["time", tag]] for tag in TAGS], axis=1)


def seconds(frame):
    return (frame["time"] - pd.Timestamp(0)) // pd.Timedelta("1s")


def polars():
    return pytest.importorskip("polars").from_arrow(pa.table(WIDE))


SHAPES = {
    "long, any names and order": lambda: saved(long().set_axis(["wann", "was", "wieviel"], axis=1).iloc[::-1, ::-1]),
    "long, sorted by tag after others": lambda: saved(
        WIDE.assign(A=1.5, B=2.5)[["time", "A", "B", *TAGS]].melt("time")
    ),
    "long, with ids and units": lambda: saved(
        long().assign(id=range(300), unit="mg/L", q=192).rename(columns={"value": "x"})
    ),
    "long, Unix milliseconds": lambda: saved(
        long().assign(time=1000 * seconds(long())).rename(columns={"time": "t_stamp"})
    ),
    "long, decimal commas": lambda: saved(long(), sep=";", decimal=","),
    "long, no header": lambda: saved(long(), header=False),
    "long, tags a few seconds apart": lambda: saved(
        long().assign(time=lambda f: f["time"] + pd.to_timedelta(f.index % 5, "s"))
    ),
    "long, annotated": lambda: saved(
        long().set_axis(["_time", "_field", "_value"], axis=1).assign(_start=WIDE["time"][0], _measurement="tank"),
        above="#group,false,true,true,true\n#datatype,string,double,dateTime,string\n",
    ),
    "long, date and time apart": lambda: saved(
        WIDE.melt("time").assign(Date=lambda f: f["time"].dt.date, time=lambda f: f["time"].dt.strftime("%H%M"))
    ),
    "long, a frame": long,
    "long, two index levels": lambda: long().set_index(["tag", "time"]),
    "a folder": one_file_each,
    "files with the tag in their name": lambda: one_file_each("tags/plant4_{}_2024.csv"),
    "a zip of files": lambda: zipped(*Path(one_file_each()).iterdir()),
    "a zip": lambda: zipped(saved(WIDE)),
    "gzip": lambda: packed(saved(long()), gzip.compress, "gz"),
    "bzip2": lambda: packed(saved(long()), bz2.compress, "bz2"),
    "two systems": lambda: [WIDE[["time", "air", "NH4"]], WIDE[["time", "DO", "pH", "NO3"]]],
    "series by tag": lambda: {tag: WIDE.set_index("time")[tag] for tag in TAGS},
    "a time before each tag": lambda: saved(pairs()),
    "a time after each tag": lambda: saved(pairs().iloc[:, ::-1]),
    "tags above Time and Value": lambda: saved(
        pairs().set_axis(["Time", "Value"] * 5, axis=1), above=",,".join(TAGS) + ",\n"
    ),
    "one reading a row": lambda: saved(pd.concat([WIDE[["time", tag]] for tag in TAGS])),
    "TOA5": lambda: saved(
        WIDE, header=False, above=f"TOA5,a,b,1,c,d,2,e\nTIMESTAMP,{','.join(TAGS)}\nTS,a,b,c,d,e\n,,Avg,Avg,Smp,Smp\n"
    ),
    "statistics above the header": lambda: saved(WIDE, above="Sonde 7\nMinimum,1,2,3,4,5\nMaximum,2,3,4,5,6\n"),
    "a row of field widths": lambda: saved(
        WIDE, header=False, sep="\t", above="# c\n" + "\t".join(WIDE) + "\n20d" + "\t14n" * 5 + "\n"
    ),
    "Arrow": lambda: pa.table(WIDE),
    "Arrow strings": lambda: WIDE.astype({"time": str}).astype({"time": pd.ArrowDtype(pa.string())}),
    "Arrow types": lambda: WIDE.convert_dtypes(dtype_backend="pyarrow"),
    "polars": polars,
    "lazy polars": lambda: polars().lazy(),
    "a time level": lambda: WIDE.assign(unit="A").set_index(["unit", "time"]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_record_and_estimates(shape, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CELLS", 300)
    given = SHAPES[shape]()
    record = make_record(given, **{role: pd.Index(names) for role, names in tank.ROLES.items()})
    np.testing.assert_array_equal(np.hstack(record.episodes[0]), WIDE[TAGS])
    assert record.period.length == 900
    expected = tank.model().estimate(WIDE)[NUMBERS]
    np.testing.assert_array_equal(tank.model().estimate(given)[NUMBERS], expected)
    if isinstance(given, str):
        estimate_file(tank.fitted(), given, "out.parquet")
        np.testing.assert_array_equal(pd.read_parquet("out.parquet")[NUMBERS], expected)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("q", 192, 0),
        ("zz", "Good", "Uncertain"),
        ("StatusCode", 0, 2**31),
        ("Questionable", False, True),
        ("IsGood", True, False),
        ("flag", "", "Bad"),
        ("status", 0, -307),
    ],
)
def test_bad_values_count_as_missing(name, good, bad, caplog):
    table = long().assign(**{name: [bad if row in (51, 56) else good for row in range(300)]})
    table.loc[[51, 56], "value"] = 4.0
    holed = WIDE.assign(DO=WIDE["DO"].mask(WIDE.index.isin([10, 11])))
    result = tank.model().estimate(saved(table))
    pd.testing.assert_frame_equal(result.iloc[:, 1:], tank.model().estimate(holed).iloc[:, 1:])
    assert "2 value(s) count as missing" in caplog.text


def test_a_wide_tables_quality_is_used_and_a_pumps_status_is_not():
    table = WIDE.assign(
        DO_quality=np.where(WIDE.index == 7, "Bad", "Good"), air_status=WIDE.index % 2, pH_Q=WIDE.index + 180
    )
    status = tank.model().estimate(saved(table))["status"]
    assert status[status.str.contains("missing")].to_dict() == {7: "missing:DO"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: long().query("tag != 'pH'"), "has no column 'pH'"),
        (lambda: long().rename(columns={"value": "a"}).assign(b=lambda f: f["a"] + 1), "could be in 'a', 'b'.*--long"),
        (lambda: long().assign(unit=["mg/L"] * 200 + ["%"] * 100), "several units"),
        (lambda: pd.concat([long().assign(k="A"), long(tank.record(60, 2)).assign(k="B")]), "'k' tells them apart"),
        (lambda: pd.concat([WIDE.assign(k="A"), tank.record(60, 2).assign(k="B")]), "'k' tells them apart"),
        (lambda: WIDE.assign(time=WIDE["time"].dt.floor("2h")), "most rows share their time"),
    ],
)
def test_ambiguity_stops_both_fitting_and_estimating(make, message):
    for use in (tank.model().estimate, lambda table: make_record(table, **tank.ROLES)):
        with pytest.raises(KmheError, match=message):
            use(make())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xls"),
        ("a.mat", b"MATLAB 5.0 MAT-file" + bytes(99), "MATLAB"),
        ("a.mat", bytes(20) + b"x", "binary .mat"),
        ("a.json", b'[{"a": 1}]', "JSON"),
        ("a.gz", gzip.compress(b"1,2\n" * 999)[:30], "cannot be unpacked"),
        ("a.zip", b"PK\x03\x04 and no more", "not a complete zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(KmheError, match=message):
        reading.read_table(name)


def test_unpacking_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 1000)
    Path("a.gz").write_bytes(gzip.compress(b"1,2\n" * 9999))
    with pytest.raises(KmheError, match="larger than the limit"):
        reading.read_table("a.gz")


def at_random_times(seed, rows=150):
    rng = np.random.default_rng(seed)
    table = long(tank.record(rows, seed))
    table["time"] += pd.to_timedelta(rng.integers(0, 900, len(table)), "s")
    return table[rng.random(len(table)) < 0.6].sort_values("time", ignore_index=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_row_holds_the_latest_reading_and_none_that_is_later(seed):
    table = at_random_times(seed)
    options = reading_options(on_change=["*"])
    (episode,) = make_record(table, **tank.ROLES, period="15min", options=options).episodes
    times = pd.date_range("2024-05-14 00:15", periods=episode.rows, freq="15min")
    times += table.query("tag in ['air', 'DO', 'pH']")["time"].min().ceil("15min") - times[0]
    for at, tag in enumerate(["DO", "pH"]):
        np.testing.assert_array_equal(
            episode.sensors[:, at], table[table["tag"] == tag].set_index("time")["value"].asof(times)
        )
    whole = tank.model().estimate(table)
    assert (
        not whole["status"].str.contains("stuck").any() and whole["status"][30:].str.contains("missing").mean() < 0.05
    )
    for stop in (120, 300):
        part = tank.model().estimate(table[:stop])
        pd.testing.assert_frame_equal(part, whole[: len(part)])


def test_a_coarser_period_takes_the_latest_readings_and_says_so():
    for table in (WIDE, long()):
        record = make_record(table, **tank.ROLES, period="1h")
        np.testing.assert_array_equal(np.hstack(record.episodes[0]), WIDE[TAGS][::4])
        assert any("merged 45 row(s)" in note or "passes over 126" in note for note in record.notes)
    with pytest.raises(KmheError, match="too far apart for a period of 1 min"):
        make_record(WIDE, **tank.ROLES, period="1min")


def test_a_deadband_is_held_and_lost_readings_are_not():
    frame = tank.record(400)
    stored = [np.inf]
    for value in frame["DO"]:
        stored.append(value if abs(value - stored[-1]) > 0.5 else stored[-1])
    held = pd.Series(stored[1:])
    lost = frame["pH"].mask(np.random.default_rng(0).random(400) < 0.4)
    record = make_record(frame.assign(DO=held.where(held.diff() != 0), pH=lost), **tank.ROLES)
    np.testing.assert_array_equal(record.episodes[0].sensors, np.column_stack([held, lost]))
    assert record.reading.on_change == ("DO",)


def batches(labelled):
    parts = [tank.record(20, seed).assign(time=range(20), lot=f"L{seed}") for seed in range(3)]
    return pd.concat(parts, ignore_index=True).drop(columns=[] if labelled else ["lot"]), parts


def test_each_run_is_estimated_as_if_alone():
    for (table, parts), options in ((batches(False), {}), (batches(True), {"batch": "lot", "time": ""})):
        result = tank.model().estimate(table, **options)
        np.testing.assert_array_equal(result[NUMBERS], pd.concat(map(tank.model().estimate, parts))[NUMBERS])
        assert result.index[result["status"].str.contains("new-run")].tolist() == [20, 40]


def test_lab_values_go_to_their_own_batch():
    table, _ = batches(True)
    tables = [table.drop(columns=["NH4", "NO3"]), table[["lot", "time", "NH4", "NO3"]][::-3]]
    states = join_episodes(make_record(tables, **tank.ROLES, options=reading_options(batch="lot")).episodes).states
    np.testing.assert_array_equal(states[::-3], table[["NH4", "NO3"]][::-3])
    with pytest.raises(KmheError, match="--batch"):
        make_record(tables, **tank.ROLES)


def over_the_clock_change():
    return pd.concat([long(WIDE[k : k + 1]).assign(time=time) for k, time in enumerate(CHANGE)])


CHANGE = pd.date_range("2024-11-02 20:00", periods=60, freq="15min", tz="America/Chicago").tz_localize(None)
GROWING = {
    "long": (long, {}),
    "long over a clock change": (over_the_clock_change, {}),
    "long at random times": (lambda: at_random_times(0), {}),
    "one reading a row": (
        lambda: pd.concat([WIDE[["time", tag]] for tag in TAGS[:3]]).sort_values("time", kind="stable"),
        {},
    ),
    "a clock that restarts": (lambda: batches(False)[0], {}),
    "batches": (lambda: batches(True)[0], {"batch": "lot"}),
    "long batches": (lambda: batches(True)[0].melt(["time", "lot"]).sort_values(["lot", "time"]), {"batch": "lot"}),
    "a shutdown": (lambda: WIDE.assign(**{tag: WIDE[tag].mask(WIDE.index // 15 == 1, 0) for tag in TAGS}), {}),
    "on change": (lambda: WIDE.assign(DO=WIDE["DO"][::3]), {"on_change": "DO"}),
}


@pytest.mark.parametrize("only_new_rows", [False, True])
@pytest.mark.parametrize("kind", GROWING)
def test_resuming_gives_one_unbroken_run(kind, only_new_rows):
    make = GROWING[kind][0]
    options = reading_options(**GROWING[kind][1])
    header, *rows = Path(saved(make())).read_text().splitlines(keepends=True)
    estimate_file(tank.fitted(), "t.csv", "whole.csv", options=options)
    stops = [0, *sorted(np.random.default_rng(1).integers(len(rows) // 10, len(rows), 7).tolist()), len(rows)]
    for start, stop in zip([0, *stops], stops, strict=False):
        Path("in.csv").write_text(header + "".join(rows[start * only_new_rows : stop]))
        estimate_file(tank.fitted(), "in.csv", "out.csv", resume="state", options=options)
    assert estimate_file(tank.fitted(), "in.csv", "out.csv", resume="state", options=options) == 0
    whole = Path("whole.csv").read_text().splitlines()
    out = Path("out.csv").read_text().splitlines()
    assert out == whole


def test_a_long_table_over_a_clock_change_loses_no_reading():
    np.testing.assert_array_equal(np.hstack(make_record(over_the_clock_change(), **tank.ROLES).episodes[0]), WIDE[TAGS])


@pytest.mark.parametrize(
    ("table", "note"),
    [
        (WIDE.drop(columns="time"), "has no time column, though the model's record had one"),
        (pd.concat([WIDE] * 3), "120 of 180 rows got no fresh estimate: 120 repeated"),
        (WIDE.assign(DO=np.nan, pH=np.nan), "60 with no reading"),
        (WIDE.assign(run=WIDE.index // 20), "pass --batch 'run'"),
    ],
    ids=["no time", "repeats", "no readings", "batches"],
)
def test_what_could_change_the_meaning_is_said(table, note, caplog):
    tank.model().estimate(table)
    assert note in caplog.text


def kept_rows(frame, **options):
    return [episode.rows for episode in make_record(frame, **tank.ROLES, **options).episodes]


def test_shutdowns_with_noise_or_frozen_readings_are_left_out_and_flagged():
    frame = tank.record(400)
    rng = np.random.default_rng(0)
    noisy = frame.copy()
    frozen = frame.copy()
    noisy.loc[100:159, ["air", "DO"]] = np.abs(rng.normal(0, 0.03, (60, 2)))
    frozen.loc[100:159, TAGS[:3]] = frame.loc[99, TAGS[:3]].to_numpy(dtype=float)
    for table, first in ((noisy, 101), (frozen, 111)):  # A step learns of an input with the next row.
        assert kept_rows(table) == [100, 240]
        status = tank.model().estimate(table)["status"]
        assert status.index[status.str.contains("shutdown")].tolist() == list(range(first, 160))


def test_plateaus_rests_and_cycles_are_no_shutdowns():
    frame = tank.record(600)
    rows = np.arange(600)
    off = rows % 40 < 15
    settling = 1 - np.exp(-(rows % 300) / 20)
    for table in (
        frame.assign(air=frame["air"].mask(off, 0), DO=frame["DO"].mask(off, 0.01)),
        frame.assign(air=1.0 * (rows >= 300), DO=(4 + settling).round(2), pH=(7 + settling).round(2)),
        frame.assign(**{tag: frame[tag][::16].reindex(rows).ffill() for tag in TAGS[:3]}),
        frame.assign(DO=frame["DO"].mask(rows // 100 == 2, 9.0)),
    ):
        assert kept_rows(table) == [600]


@pytest.mark.parametrize(
    ("zone", "exclude"),
    [
        (None, "2024-05-14 02:30..2024-05-14 04:45"),
        (None, [(pd.Timestamp("2024-05-14 02:30"), "14/05/2024 04:50")]),
        ("Europe/Berlin", "2024-05-14 02:30..2024-05-14 04:45"),
        ("Europe/Berlin", "2024-05-14T00:30Z..2024-05-14T02:45Z"),
    ],
)
def test_exclude(zone, exclude):
    assert kept_rows(WIDE.assign(time=WIDE["time"].dt.tz_localize(zone)), exclude=exclude) == [10, 40]


def test_exclude_by_number_and_its_mistakes():
    assert kept_rows(WIDE.drop(columns="time"), exclude=["..5", "11..20"]) == [5, 40]
    for exclude, message in (
        ("2024-05-14", "not FROM..TO"),
        ("3..5", "are dates"),
        ("2024-06-01..2024-05-01", "before it"),
    ):
        with pytest.raises(KmheError, match=message):
            kept_rows(WIDE, exclude=exclude)
