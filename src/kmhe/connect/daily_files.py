"""CSV files that only grow, one or more for each day, such as readings-2026-03-14-0001.csv."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from kmhe.tables.spelling import escape_formula


class Position(NamedTuple):
    file: str = ""  # its name; before all others by default
    offset: int = 0


def to_cell(text: str) -> str:
    """A user's text as a CSV cell that no spreadsheet runs."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow([escape_formula(text)])
    return line.getvalue() if text else ""


class DailyFiles:
    """Lines are on the disk when `append` returns. A line that a kill has left half-written goes at the next start."""

    def __init__(self, folder: Path, prefix: str, part_bytes: int) -> None:
        self.end = Position()
        self._folder = folder
        self._prefix = prefix
        self._pattern = re.compile(rf"{prefix}-(\d{{4}}-\d\d-\d\d)-(\d+)\.csv")
        self._part_bytes = part_bytes
        self._header = ""
        self._mend_last_file()

    @property
    def last_day(self) -> str:
        return self._day_and_part(self.end.file)[0]

    def paths(self, since: str = "") -> list[Path]:
        """Oldest first, from the file with that name on."""
        paths = [path for path in self._folder.glob(f"{self._prefix}-*.csv") if self._pattern.fullmatch(path.name)]
        paths.sort(key=lambda path: self._day_and_part(path.name))
        return [path for path in paths if self._day_and_part(path.name) >= self._day_and_part(since)]

    def append(self, columns: Sequence[str], lines: Sequence[str], day: str) -> None:
        """Each of the `lines` has its line end. A day before that of the newest file goes into that file."""
        header = ",".join(map(to_cell, columns)) + "\n"
        last_day, part = self._day_and_part(self.end.file)
        name, offset = self.end
        is_gone = not (self._folder / name).is_file()  # as when someone has tidied up
        if day > last_day or header != self._header or offset >= self._part_bytes or is_gone:
            name = f"{self._prefix}-{max(day, last_day)}-{1 if day > last_day else part + 1:04d}.csv"
            offset = 0
            self._folder.mkdir(parents=True, exist_ok=True)
        content = ("" if offset else header).encode() + "".join(lines).encode()
        with (self._folder / name).open("ab") as handle:
            handle.write(content)
            handle.flush()
            os.fsync(handle.fileno())
        if not offset:
            _sync_folder(self._folder)
        self._header = header
        self.end = Position(name, offset + len(content))

    def _day_and_part(self, name: str) -> tuple[str, int]:
        match = self._pattern.fullmatch(name)
        return (match[1], int(match[2])) if match else ("", 0)

    def _mend_last_file(self) -> None:
        for path in reversed(self.paths()):
            content = path.read_bytes()
            size = content.rfind(b"\n") + 1
            if content.count(b"\n") < 2:  # it has no whole line below its header
                path.unlink()
                continue
            if size < len(content):
                os.truncate(path, size)
            self._header = content[: content.index(b"\n") + 1].decode(errors="replace")
            self.end = Position(path.name, size)
            return


def read_lines(path: Path, offset: int = 0) -> pd.DataFrame:
    """The file's whole lines from that offset on, as text."""
    with path.open("rb") as handle:
        header = handle.readline()
        handle.seek(max(offset, len(header)))
        content = handle.read()
    whole_lines = content[: content.rfind(b"\n") + 1]
    return pd.read_csv(io.BytesIO(header + whole_lines), dtype=object, keep_default_na=False, index_col=False)


def _sync_folder(folder: Path) -> None:
    """So that a new file's name outlives a power cut. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
