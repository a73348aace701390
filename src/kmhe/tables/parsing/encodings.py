"""Guess the encoding of a text file."""

import codecs
import logging
import re

from kmhe.errors import KmheError
from kmhe.tables.parsing.containers import File
from kmhe.tables.settings import SETTINGS

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"]

log = logging.getLogger(__name__)


def detect_encoding(file: File) -> str:
    """Try a byte order mark, UTF-16, UTF-8 and Windows code pages, in this order. Refuses a binary file."""
    sample = file.first_bytes(SETTINGS.encoding_sample_bytes)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if sample.startswith(mark):
            return encoding
    sample = re.sub(rb"\0{4,}", b"", sample)  # a power cut leaves blocks of zeros
    if utf16 := _unmarked_utf16(sample):
        return utf16
    control_characters = re.findall(rb"[\x00-\x08\x0e-\x19]", sample.rstrip(b"\0"))
    if len(control_characters) > SETTINGS.binary_control_share * len(sample):
        raise KmheError(f"{file}: is not a table. Save it as CSV, TSV, xlsx or Parquet.")
    # The first line that is not ASCII decides, so that a bad byte further down does not garble the names.
    foreign = next((line for line in sample.splitlines(keepends=True) if not line.isascii()), b"")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(foreign)  # the sample may end inside a character
    except UnicodeDecodeError:
        return _code_page(file, sample)
    return "utf-8"


def _unmarked_utf16(sample: bytes) -> str | None:
    """In UTF-16, every other byte of ASCII text is zero."""
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > SETTINGS.utf16_zero_share * len(sample) > SETTINGS.utf16_zero_ratio * fewer:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _code_page(file: File, sample: bytes) -> str:
    # A lone degree sign or umlaut is too little for a detector, and nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    match = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    encoding = match.encoding if match else "cp1252"
    log.warning("%s: is not UTF-8 and was read as %s. If its names look wrong, save it as UTF-8.", file, encoding)
    return encoding
