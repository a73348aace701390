"""Find the tables inside folders and zip archives, and unpack compressed files."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from kmhe.errors import KmheError
from kmhe.tables.parsing.formats import ZIP_SIGNATURE, refuse_other_formats, refuse_other_zip_formats
from kmhe.tables.settings import SETTINGS

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_DECOMPRESSORS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_NO_TABLE = re.compile(r"(readme|licen[cs]e|thumbs|desktop)\b.*|.*\.(md|pdf|docx?|png|jpe?g|json|xml|html?|dvc)", re.I)


@dataclass(frozen=True)
class File:
    """A file, or one member of a zip archive. As text it is the name that messages use."""

    path: Path
    member: str | None = None
    unpacked: Path | None = None  # a temporary copy, while `unpack` holds one

    def __str__(self) -> str:
        name = str(self.path) if self.member is None else f"{self.path}/{self.member}"
        return name.encode(errors="backslashreplace").decode()  # a file's name need not be UTF-8

    @property
    def content(self) -> Path:
        return self.unpacked or self.path

    def first_bytes(self, count: int = 512) -> bytes:
        """By default, enough to hold the signature of any format."""
        with self.content.open("rb") as handle:
            return handle.read(count)


@contextmanager
def translate_os_errors(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KmheError(f"{name}: cannot be read ({error.strerror or error}).") from None


def find_files(path: Path) -> list[File]:
    """The tables at a path: those of a folder or a zip archive, or else the file itself."""
    if path.is_dir():
        files = []
        for child in sorted(path.iterdir()):
            if child.is_file() and _may_be_table(child.name):
                files += find_files(child)
    elif path.is_file():
        members = _zip_members(File(path))
        if members is None:
            return [File(path)]
        files = [File(path, member) for member in sorted(members) if _may_be_table(member)]
    else:
        problem = "is not a file" if path.exists() else "no such file"
        raise KmheError(f"{path}: {problem}. Give a table's path.")
    if not files:
        raise KmheError(f"{path}: holds no table. Give a table's path.")
    return files


def _may_be_table(name: str) -> bool:
    base = PurePosixPath(name).name
    return not (name.endswith("/") or base.startswith((".", "~")) or _NO_TABLE.fullmatch(base))


def _zip_members(file: File) -> list[str] | None:
    """The names in a zip archive. None for a workbook, and for a file that is no zip archive."""
    if not file.first_bytes().startswith(ZIP_SIGNATURE):
        return None
    try:
        with zipfile.ZipFile(file.content) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile:
        if file.path.suffix.lower() == ".zip":
            raise KmheError(f"{file}: is not a complete zip archive. Copy or pack it again.") from None
        return None
    refuse_other_zip_formats(str(file), members)
    return None if "[Content_Types].xml" in members else members


@contextmanager
def unpack(file: File, max_bytes: int) -> Iterator[File]:
    """Give the file with readable content. A packed one is copied into the temporary folder for the time being."""
    with ExitStack() as stack:
        if file.member is not None or _decompressor(file):
            target = Path(stack.enter_context(TemporaryDirectory())) / "table"
            _extract(file, target, max_bytes)
            file = replace(file, unpacked=target)
            if _decompressor(file) or _zip_members(file) is not None:
                raise KmheError(f"{file}: is an archive inside an archive. Unpack it first.")
        if file.content.stat().st_size > max_bytes:
            raise KmheError(f"{file}: is larger than the limit of {max_bytes / 2**30:g} GiB. Split it.")
        refuse_other_formats(str(file), file.first_bytes())
        yield file


def check_packing(file: File, packed_bytes: int, unpacked_bytes: int, advice: str) -> None:
    """Refuse a small file that unpacks to a huge one, which would take minutes to read and hold next to nothing."""
    ratio = SETTINGS.max_packing_ratio
    if unpacked_bytes > max(ratio * packed_bytes, SETTINGS.freely_unpacked_bytes):
        raise KmheError(f"{file}: unpacks to over {ratio:g} times its size, unlike a table of readings. {advice}.")


def _decompressor(file: File) -> Callable[..., Any] | None:
    start = file.first_bytes()
    return next((opener for signature, opener in _DECOMPRESSORS.items() if start.startswith(signature)), None)


def _extract(file: File, target: Path, max_bytes: int) -> None:
    """Copy the content to `target`, but stop soon after `max_bytes`."""
    decompressor = _decompressor(file)
    try:
        with ExitStack() as stack:
            if decompressor:
                packed = stack.enter_context(decompressor(file.path))
                packed_bytes = file.path.stat().st_size
            else:
                archive = stack.enter_context(zipfile.ZipFile(file.path))
                packed = stack.enter_context(archive.open(str(file.member)))
                packed_bytes = min(archive.getinfo(str(file.member)).compress_size, file.path.stat().st_size)
            handle = stack.enter_context(target.open("wb"))
            while block := packed.read(2**20):
                if handle.tell() > max_bytes:
                    break
                handle.write(block)
                check_packing(file, packed_bytes, handle.tell(), "If it is one, unpack it first")
    except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise KmheError(f"{file}: cannot be unpacked ({error}). Copy or pack it again.") from None
