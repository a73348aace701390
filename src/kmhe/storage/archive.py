"""Stored files: a zip archive of one JSON header and .npy arrays. Nothing in one is ever executed."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from kmhe.errors import KmheError
from kmhe.files import atomic_path

_HEADER = "header.json"
_MAX_UNPACKED_BYTES = 4 * 2**30
# What zipfile, json and numpy raise for a file that is cut short, damaged or of another format.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError, MemoryError)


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
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than 4 GiB")
            header = json.loads(archive.read(_HEADER))
            _check_format(path, header, kind, version)
            return header, _read_arrays(archive)
    except KmheError:
        raise
    except OSError as error:
        raise KmheError(f"{path}: cannot be read ({error.strerror or error}). Check the {kind} file's path.") from None
    except _DAMAGE as error:
        raise damaged(path, kind, error) from None


def _check_format(path: str | os.PathLike[str], header: Mapping[str, Any], kind: str, version: int) -> None:
    if header["kind"] != kind:
        raise KmheError(f"{path}: this is a kmhe {header['kind']} file, where a {kind} file is needed.")
    if header["version"] > version:
        raise KmheError(
            f"{path}: this {kind} file has format version {header['version']}, newer than the {version} "
            "that this kmhe reads. Upgrade kmhe."
        )


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            content = io.BytesIO(archive.read(name))
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays


def damaged(path: str | os.PathLike[str], kind: str, cause: Exception) -> KmheError:
    """The error to raise for a file whose contents make no sense."""
    return KmheError(
        f"{path}: truncated, damaged or not a kmhe {kind} file ({cause}). Copy it again or make a new one."
    )
