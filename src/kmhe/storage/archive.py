"""Stored files: a zip archive of one JSON header and .npy arrays. Nothing in one is ever executed."""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kmhe.errors import KmheError
from kmhe.files import atomic_path

_HEADER = "header.json"
_MAX_UNPACKED_BYTES = 4 * 2**30
# kmhe packs nothing. These leave room for a file that another program has packed anew.
_FREELY_UNPACKED_BYTES = 2**24
_MAX_PACKING_RATIO = 20
_LONGEST_EMPTY_AXIS = 2**16  # an array with no entries takes no room in the file, however long its other axes are

# What making sense of a header and its arrays raises, if they make none.
NONSENSE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


class NewerFormat(KmheError):
    """The file is sound, but only a later release can read it."""


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write the file whole or not at all.

    Members carry no time stamp, so equal contents give equal bytes. DVC and the registry rely on that.
    """
    header_text = json.dumps({**header, "kind": kind, "version": version}, indent=1)
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header_text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, of `version` or an earlier one."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_unpacked_size(archive, Path(path).stat().st_size)
            header = json.loads(_read_member(archive, _HEADER))
            _check_format(path, header, kind, version)
            return header, _read_arrays(archive)
    except KmheError:
        raise
    except OSError as error:
        raise KmheError(f"{path}: cannot be read ({error.strerror or error}). Check the {kind} file's path.") from None
    except Exception as error:  # zipfile, its decompressors, json and numpy raise almost any type for a damaged file
        raise damaged(path, kind, error) from None


def _check_unpacked_size(archive: zipfile.ZipFile, file_bytes: int) -> None:
    size = sum(member.file_size for member in archive.infolist())
    if size > min(max(_MAX_PACKING_RATIO * file_bytes, _FREELY_UNPACKED_BYTES), _MAX_UNPACKED_BYTES):
        raise ValueError(f"it unpacks to {size:,} bytes")


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more is unpacked than the member is said to hold."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _check_format(path: str | os.PathLike[str], header: Mapping[str, Any], kind: str, version: int) -> None:
    if header["kind"] != kind:
        raise KmheError(f"{path}: this is a kmhe {header['kind']} file, where a {kind} file is needed.")
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError("it has no version")
    if header["version"] > version:
        raise NewerFormat(
            f"{path}: this {kind} file has format version {header['version']}, newer than the {version} "
            "that this kmhe reads. Upgrade kmhe."
        )


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            arrays[name.removesuffix(".npy")] = _read_array(_read_member(archive, name), name)
    return arrays


def _read_array(content: bytes, name: str) -> np.ndarray:
    """numpy allocates what an array's header asks for, so that is compared with the bytes at hand first."""
    stream = io.BytesIO(content)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    count = math.prod(shape)
    has_sound_axes = all(0 <= length <= max(count, _LONGEST_EMPTY_AXIS) for length in shape)
    if not has_sound_axes or not dtype.itemsize or count * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"its array {name} does not have the size that it states")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def damaged(path: str | os.PathLike[str], kind: str, cause: Exception) -> KmheError:
    """The error to raise for a file whose contents make no sense."""
    return KmheError(
        f"{path}: truncated, damaged or not a kmhe {kind} file ({cause}). Copy it again or make a new one."
    )


def add_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {prefix + name: array for name, array in arrays.items()}


def select_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
