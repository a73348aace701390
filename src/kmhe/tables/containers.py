"""What kind of file a path is, and the tables inside folders, zip archives and compressed files."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from kmhe.errors import KmheError

ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSED |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_EXPORT = "Export the table as CSV, xlsx or Parquet"
_UNPACK = "Unpack it first, or pack it as .zip or .gz"
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook. Save it as xlsx or CSV",
    rb"%PDF": f"a PDF. {_EXPORT}",
    rb"MATLAB \d": f"a MATLAB .mat file. {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"CDF[\x01\x02\x05]": f"a NetCDF file. {_EXPORT}",
    rb"SQLite format": f"an SQLite database. {_EXPORT}",
    rb".{4}Standard (Jet|ACE)": f"an Access database. {_EXPORT}",
    rb"TDSm": f"a LabVIEW TDMS file. {_EXPORT}",
    rb'"TOB[123]"': "a logger's binary TOB file. Convert it to TOA5",
    rb"ARROW1|FEA1": f"an Arrow (Feather) file. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy .npy file. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which kmhe never opens. {_EXPORT}",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': f"JSON. {_EXPORT}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"HTML or XML. {_EXPORT}",
    rb"7z\xbc\xaf": f"a 7z archive. {_UNPACK}",
    rb"Rar!": f"a RAR archive. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard. {_UNPACK}",
    rb".{257}ustar": f"a tar archive. {_UNPACK}",
}
_OTHER_ZIPS = {
    "mimetype": "an OpenDocument (.ods) file. Save it as xlsx or CSV",
    "xl/workbook.bin": "a binary (.xlsb) Excel workbook. Save it as xlsx or CSV",
    "word/document.xml": f"a Word document. {_EXPORT}",
    "header.json": "a model or state file of kmhe, where a table is needed",
}
_UNMARKED = (".mat", ".xls", ".dbf", ".sav", ".dta", ".sas7bdat", ".mdf", ".mf4")
_NOTES = re.compile(r"(readme|licen[cs]e|thumbs|desktop)\b.*|.*\.(md|pdf|docx?|png|jpe?g|json|xml|html?|dvc)", re.I)


@dataclass(frozen=True)
class File:
    """A file, or one member of a zip archive. As text it is the name that messages use."""

    path: Path
    member: str | None = None
    unpacked: Path | None = None

    def __str__(self) -> str:
        name = str(self.path) if self.member is None else f"{self.path}/{self.member}"
        return name.encode(errors="backslashreplace").decode()  # a file's name need not be UTF-8

    @property
    def content(self) -> Path:
        return self.unpacked or self.path

    def start(self) -> bytes:
        with self.content.open("rb") as handle:
            return handle.read(512)


def files_in(path: Path) -> list[File]:
    """The tables at a path: those of a folder or a zip archive, or else the file itself."""
    if path.is_dir():
        inside = [file for file in sorted(path.iterdir()) if file.is_file() and _may_be_table(file.name)]
        files = [file for each in inside for file in files_in(each)]
    elif not path.is_file():
        raise KmheError(f"{path}: {'is not a file' if path.exists() else 'no such file'}. Give a table's path.")
    elif (members := _members(File(path))) is None:
        return [File(path)]
    else:
        files = [File(path, member) for member in sorted(members) if _may_be_table(member)]
    if not files:
        raise KmheError(f"{path}: holds no table. Give a table's path.")
    return files


def _may_be_table(name: str) -> bool:
    base = PurePosixPath(name).name
    return not (name.endswith("/") or base.startswith((".", "~")) or _NOTES.fullmatch(base))


def _members(file: File) -> list[str] | None:
    """None unless the file is a zip archive other than a workbook."""
    if not file.start().startswith(ZIP):
        return None
    try:
        with zipfile.ZipFile(file.content) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        if file.path.suffix.lower() == ".zip":
            raise KmheError(f"{file}: is not a complete zip archive. Copy or pack it again.") from None
        return None
    for name, what in _OTHER_ZIPS.items():
        if name in names:
            raise KmheError(f"{file}: is {what}.")
    if names and all(name.endswith(".npy") for name in names):
        raise KmheError(f"{file}: is a NumPy .npz file. {_EXPORT}.")
    return None if "[Content_Types].xml" in names else names


@contextmanager
def unpacked(file: File, most_bytes: int) -> Iterator[File]:
    """The file with its content in a form that can be read, unpacked into the temporary folder if need be."""
    too_large = KmheError(f"{file}: is larger than the limit of {most_bytes / 2**30:g} GiB. Split it.")
    opener = next((opener for mark, opener in _COMPRESSED.items() if file.start().startswith(mark)), None)
    with ExitStack() as stack:
        if file.member is not None or opener:
            target = Path(stack.enter_context(TemporaryDirectory())) / "table"
            try:
                if opener:
                    packed = stack.enter_context(opener(file.path))
                else:
                    packed = stack.enter_context(stack.enter_context(zipfile.ZipFile(file.path)).open(str(file.member)))
                with target.open("wb") as handle:
                    while (block := packed.read(2**20)) and handle.tell() <= most_bytes:
                        handle.write(block)
            except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise KmheError(f"{file}: cannot be unpacked ({error}). Copy or pack it again.") from None
            file = File(file.path, file.member, target)
            if file.start().startswith(tuple(_COMPRESSED)) or _members(file) is not None:
                raise KmheError(f"{file}: is an archive inside an archive. Unpack it first.")
        if file.content.stat().st_size > most_bytes:
            raise too_large
        _refuse_other_formats(file)
        yield file


def _refuse_other_formats(file: File) -> None:
    start = file.start()
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, start, re.DOTALL):
            raise KmheError(f"{file}: is {what}.")
    suffix = Path(str(file)).suffix.lower()
    if suffix in _UNMARKED and b"\0\0" in start and not start.startswith((ZIP, b"PAR1")):
        raise KmheError(f"{file}: is a binary {suffix} file, which kmhe does not read. {_EXPORT}.")
