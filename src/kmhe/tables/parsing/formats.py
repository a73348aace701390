"""Recognise the file formats that kmhe does not read, so that the error can say what to do instead."""

import re
from pathlib import Path

from kmhe.errors import KmheError

ZIP_SIGNATURE = b"PK\x03\x04"  # an xlsx workbook is a zip archive too
PARQUET_SIGNATURE = b"PAR1"
_EXPORT = "Export the table as CSV, xlsx or Parquet"
_UNPACK = "Unpack it first, or pack it as .zip or .gz"
_BY_SIGNATURE = {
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
_BY_ZIP_MEMBER = {
    "mimetype": "an OpenDocument (.ods) file. Save it as xlsx or CSV",
    "xl/workbook.bin": "a binary (.xlsb) Excel workbook. Save it as xlsx or CSV",
    "word/document.xml": f"a Word document. {_EXPORT}",
    "header.json": "a model or state file of kmhe, where a table is needed",
}
_BINARY_SUFFIXES = (".mat", ".xls", ".dbf", ".sav", ".dta", ".sas7bdat", ".mdf", ".mf4")


def refuse_other_formats(name: str, start: bytes) -> None:
    """Judge a file by its first bytes, or by its suffix where the format has no signature."""
    for pattern, what in _BY_SIGNATURE.items():
        if re.match(pattern, start, re.DOTALL):
            raise KmheError(f"{name}: is {what}.")
    suffix = Path(name).suffix.lower()
    if suffix in _BINARY_SUFFIXES and b"\0\0" in start and not start.startswith((ZIP_SIGNATURE, PARQUET_SIGNATURE)):
        raise KmheError(f"{name}: is a binary {suffix} file, which kmhe does not read. {_EXPORT}.")


def refuse_other_zip_formats(name: str, members: list[str]) -> None:
    """Judge a zip archive by the names of its members."""
    for member, what in _BY_ZIP_MEMBER.items():
        if member in members:
            raise KmheError(f"{name}: is {what}.")
    if members and all(member.endswith(".npy") for member in members):
        raise KmheError(f"{name}: is a NumPy .npz file. {_EXPORT}.")
