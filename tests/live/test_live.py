import json
import os
import shutil
import signal
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank
from filelock import FileLock

import kmhe
from kmhe.errors import KmheError
from kmhe.live import blocks
from kmhe.live.files import estimate_file
from kmhe.live.labs.source import Labs
from kmhe.live.resume import checkpoint, transaction
from kmhe.live.settings import LiveSettings
from kmhe.model import parts_of
from kmhe.storage.model_file import read_model
from kmhe.tables import reading as tables
from kmhe.tables.reading import read_table

FIXTURE = Path(__file__).with_name("state_v1")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines_of(time="%Y-%m-%d %H:%M:%S"):
    """A header and rows with a daylight-saving change, a short gap, a long gap and missing readings."""
    frame = tank.record(60).drop(columns=["NH4", "NO3"])
    local = pd.date_range("2024-11-02 22:00", periods=60, freq="15min", tz="America/Chicago").tz_localize(None)
    frame["time"] = local.strftime(time or "")
    frame.loc[[7, 8], "DO"] = np.nan
    frame = frame.drop(index=[25, *range(35, 45)], columns=[] if time else ["time"])
    header, *rows = frame.to_csv(index=False, lineterminator="\n").splitlines(keepends=True)
    return header, rows


def call(text, out="out.csv", model=None, **options):
    Path("in.csv").write_text(text)
    return estimate_file(model or tank.fitted(), "in.csv", out, resume=Path("state"), **options)


def unbroken(text, out="whole.csv"):
    Path("all.csv").write_text(text)
    estimate_file(tank.fitted(), "all.csv", out)
    return Path(out).read_bytes()


def cuts(count, seed):
    return [0, *sorted(np.random.default_rng(seed).integers(0, count, 8).tolist()), count]


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_file_in_small_blocks_gives_what_the_frame_gives(monkeypatch, shuffled):
    frame = tank.record(90).drop(index=range(30, 40))
    frame = (frame.sample(frac=1, random_state=0) if shuffled else frame).reset_index(drop=True)
    frame.to_parquet("in.parquet")
    monkeypatch.setattr(tables, "CHUNK_CELLS", 100)
    monkeypatch.setattr(blocks, "LIVE", LiveSettings(block_cells=50))
    assert estimate_file(tank.fitted(), "in.parquet", "out.parquet") == 80
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), tank.model().estimate(frame), check_exact=True)


@pytest.mark.parametrize("time", ["%Y-%m-%d %H:%M:%S", "%m/%d/%y %H:%M", None])
@pytest.mark.parametrize("seed", range(2))
def test_a_file_that_grows_byte_by_byte(time, seed):
    header, rows = lines_of(time)
    text = header + "".join(rows)
    written = [call(text[:stop]) for stop in sorted([9, len(header), len(text) - 3, *cuts(len(text), seed)])]
    assert sum(written) == len(rows) and written[-1] == 1
    assert Path("out.csv").read_bytes() == unbroken(text)


@pytest.mark.parametrize("time", ["%Y-%m-%d %H:%M:%S", "%m/%d/%y %H:%M", None])
def test_each_call_brings_one_new_row(time):
    header, rows = lines_of(time)
    assert [call(header + row) for row in rows[:28]] == [1] * 28
    assert call(header + "".join(rows)) == len(rows) - 28
    assert Path("out.csv").read_bytes() == unbroken(header + "".join(rows))


def test_each_new_output_holds_the_new_rows():
    header, rows = lines_of()
    stops = cuts(len(rows), 0)
    for at, (start, stop) in enumerate(zip(stops, stops[1:], strict=False)):
        assert call(header + "".join(rows[start:stop]), f"{at}.csv") == stop - start
    parts = [Path(f"{at}.csv").read_bytes().split(b"\n", 1) for at in range(len(stops) - 1)]
    assert parts[0][0] + b"\n" + b"".join(body for _, body in parts) == unbroken(header + "".join(rows))


@pytest.mark.parametrize("time", ["%Y-%m-%d %H:%M:%S", None])
def test_a_last_row_with_no_line_end_is_not_lost_between_tables(time):
    header, rows = lines_of(time)
    assert call(header + "".join(rows[:10]).rstrip()) == 9
    assert call(header + "".join(rows[10:])) == len(rows) - 9
    assert Path("out.csv").read_bytes() == unbroken(header + "".join(rows))


def test_overlapping_and_replayed_exports_repeat_no_row(caplog):
    header, rows = lines_of()
    written = [
        call(header + "".join(rows[start:stop])) for start, stop in ((0, 20), (0, 20), (9, 30), (0, 5), (22, 99))
    ]
    assert written == [20, 0, 10, 0, len(rows) - 30]
    assert "skipped 5 row(s)" in caplog.text
    assert Path("out.csv").read_bytes() == unbroken(header + "".join(rows))


def test_an_edited_table_goes_by_its_times_or_is_refused():
    header, rows = lines_of()
    call(header + "".join(rows[:30]))
    edited = rows[29].rsplit(",", 1)[0] + ",7.5\n"
    assert call(header + "".join([*rows[:29], edited, *rows[30:]])) == len(rows) - 30
    assert Path("out.csv").read_bytes() == unbroken(header + "".join(rows))
    Path("state").unlink()
    header, rows = lines_of(None)
    call(header + "".join(rows[:20]))
    with pytest.raises(KmheError, match="rows already estimated have changed"):
        call(header + "".join(rows[:15] + rows[16:]))


def test_a_row_that_arrives_late_is_named():
    header, rows = lines_of()
    call(header + "".join(rows[:3] + rows[4:6]))
    assert call(header + "".join([*rows[:3], *rows[4:6], rows[3], rows[6]])) == 2
    result = pd.read_csv("out.csv")
    assert result["status"][5] == "late" and result["NH4"].isna().tolist() == [False] * 5 + [True, False]


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "tsv"])
def test_every_format_accumulates(suffix):
    header, rows = lines_of()
    for stop in (0, 10, 10, 30, 99):
        call(header + "".join(rows[:stop]), f"out.{suffix}")
    unbroken(header + "".join(rows))
    pd.testing.assert_frame_equal(read_table(f"out.{suffix}"), read_table("whole.csv"), check_exact=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("retry_into", ["out.csv", "other.csv"])
@pytest.mark.parametrize("moment", range(6))
def test_a_kill_before_or_after_any_rename_loses_and_repeats_no_row(moment, retry_into):
    header, rows = lines_of()
    text = header + "".join(rows)
    expected = unbroken(text)
    call(header + "".join(rows[:20]))
    if not (child := os.fork()):
        moments = iter(range(99))
        rename = Path.replace

        def fatal(path, target):
            for action in (lambda: None, lambda: rename(path, target)):
                action()
                if next(moments) == moment:
                    os.kill(os.getpid(), signal.SIGKILL)

        try:
            Path.replace = fatal
            call(text)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    call(text, retry_into)
    more = Path(retry_into).read_bytes().split(b"\n", 1)[1] if retry_into != "out.csv" else b""
    assert Path("out.csv").read_bytes() + more == expected
    assert retry_into != "out.csv" or not list(Path().glob(".*tmp*"))


def test_concurrent_calls_take_turns(monkeypatch):
    header, rows = lines_of()
    expected = unbroken(header + "".join(rows))
    with ThreadPoolExecutor(3) as pool:
        written = pool.map(lambda _: estimate_file(tank.fitted(), "all.csv", "out.csv", resume="state"), range(3))
    assert sorted(written) == [0, 0, len(rows)] and Path("out.csv").read_bytes() == expected
    monkeypatch.setattr(transaction, "LIVE", LiveSettings(lock_seconds=0))
    with FileLock("state.lock"), pytest.raises(KmheError, match="still using it"):
        call(header)


def test_another_model_is_refused_unless_it_may_take_over():
    header, rows = lines_of(None)
    call(header + "".join(rows[:20]))
    other = parts_of(
        kmhe.fit(tank.record(400, 5), sensors=["pH", "DO"], states=["NH4", "NO3"], method="linear", horizon=2)
    )
    with pytest.raises(KmheError, match="belongs to another model"):
        call(header + "".join(rows), model=other)
    written = [call(header + "".join(rows[:stop]), model=other, allow_new_model=True) for stop in (20, 30, 99)]
    assert written == [0, 10, len(rows) - 30]
    result = read_table("out.csv")
    expected = kmhe.Model(other).estimate(read_table("in.csv")[20:], result.loc[19, ["NH4", "NO3"]].to_dict())
    np.testing.assert_array_equal(result["NH4"][20:], expected["NH4"])
    assert result.index[result["status"].str.contains("new-model")].tolist() == [20]


def test_a_failed_call_changes_nothing():
    header, rows = lines_of()
    call(header + "".join(rows[:20]))
    before = Path("state").read_bytes(), Path("out.csv").read_bytes()
    with pytest.raises(KmheError, match="has no column"):
        call(header.replace("DO", "oxygen") + "".join(rows[:22]))
    assert (Path("state").read_bytes(), Path("out.csv").read_bytes()) == before


def test_a_changed_output_is_refused_and_a_removed_one_starts_anew():
    header, rows = lines_of()
    call(header + "".join(rows[:20]))
    Path("out.csv").write_text("my own notes\n")
    with pytest.raises(KmheError, match="has changed since the last call"):
        call(header + "".join(rows[:25]))
    Path("out.csv").unlink()
    assert call(header + "".join(rows[:25])) == 5 == len(pd.read_csv("out.csv"))


def test_damaged_and_newer_state_files_are_refused():
    header, rows = lines_of()
    call(header + rows[0])
    Path("state").write_bytes(Path("state").read_bytes()[:200])
    with pytest.raises(KmheError, match="damaged"):
        call(header + rows[1])
    with zipfile.ZipFile("state", "w") as archive:
        archive.writestr("header.json", json.dumps({"kind": "state", "version": checkpoint.VERSION + 1}))
    with pytest.raises(KmheError, match="newer"):
        call(header + rows[1])


def write_fixture(folder):
    """Save a model, a state file and its output after 20 rows, as the present version writes them."""
    folder.mkdir(exist_ok=True)
    header, rows = lines_of()
    tank.model().save(folder / "tank.kmhe")
    (folder / "in.csv").write_text(header + "".join(rows[:20]))
    estimate_file(read_model(folder / "tank.kmhe"), folder / "in.csv", folder / "out.csv", resume=folder / "state")
    (folder / "in.csv").write_text(header + "".join(rows))
    (folder / "state.lock").unlink(missing_ok=True)


@pytest.mark.parametrize("stored", [False, True], ids=["fresh", "version 1"])
def test_a_moved_state_file_carries_on(tmp_path, stored):
    if not stored:
        write_fixture(tmp_path / "first")
    elif not FIXTURE.exists():
        pytest.skip("no stored state file; make one with write_fixture(FIXTURE)")
    os.chdir(shutil.copytree(FIXTURE if stored else tmp_path / "first", tmp_path / "moved"))
    model = read_model("tank.kmhe")
    assert estimate_file(model, "in.csv", "out.csv", resume="state") == 29
    estimate_file(model, "in.csv", "whole.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("whole.csv"), rtol=1e-8)


def test_a_version_2_state_of_a_long_table_carries_on(tmp_path):
    os.chdir(shutil.copytree(FIXTURE.with_name("state_v2"), tmp_path / "moved"))
    model = read_model(FIXTURE / "tank.kmhe")
    labs = Labs("lab.csv", "1h")  # the state holds a result that has acted, and one that waits
    assert estimate_file(model, "in.csv", "out.csv", resume="state") == 10
    estimate_file(model, "in.csv", "whole.csv", labs=labs)
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("whole.csv"), rtol=1e-8)


@pytest.mark.parametrize("unread", ["time", "zone"])
def test_a_version_1_state_goes_on_without_what_was_not_read_then(monkeypatch, unread):
    frame = tank.record(30)
    if unread == "time":
        frame = frame.assign(time=900 * np.arange(30) + 1_700_000_000).rename(columns={"time": "t_stamp"})
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "VERSION", 1)
        call(frame[:10].to_csv(index=False), time="" if unread == "time" else None)
    assert [call(frame[:stop].assign(tz="CDT").to_csv(index=False)) for stop in (20, 30)] == [10, 10]
    np.testing.assert_array_equal(read_table("out.csv")["NH4"], tank.model().estimate(frame)["NH4"])


def test_a_model_and_a_state_of_version_3_carry_on(tmp_path):
    """The model has a schema with dates, units and quality. The state holds a reading that waits to be confirmed."""
    os.chdir(shutil.copytree(FIXTURE.with_name("state_v3"), tmp_path / "moved"))
    estimate_file(read_model("tank.kmhe"), "in.csv", "out.csv", resume="state")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("expected.csv"), rtol=1e-6)
