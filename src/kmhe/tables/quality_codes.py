"""Which numeric codes in a column of quality are good. Historians differ, even on whether that is 0 or 1.

A *scheme* is a text that model and state files store: OPC, OPC_UA, NOT_ZERO, or the one code that is good. It is empty
for a column that has held no code.
"""

import re
from collections import Counter

OPC = "opc"
OPC_UA = "opc-ua"
NOT_ZERO = "not-zero"
CODE = re.compile(r"-?\d{1,12}")

_OPC_GOOD = range(192, 256)
_OPC_UA_UNCERTAIN = 2**30  # the lowest status code that is not good
_DESCRIPTIONS = {OPC: "192 to 255, as in OPC", OPC_UA: "those below 2³⁰, as in OPC UA", NOT_ZERO: "all but 0"}


def guess_scheme(counts: Counter[str], column_words: str) -> str:
    """From how often each code has come, and from the column's name."""
    if not counts:
        return ""
    if any(int(code) in _OPC_GOOD for code in counts):
        return OPC
    if any(abs(int(code)) >= _OPC_UA_UNCERTAIN for code in counts):
        return OPC_UA
    if re.search(r"\b(good|valid|ok)\b", column_words):
        return NOT_ZERO
    if re.search(r"\b(questionable|bad)\b", column_words):
        return "0"
    return counts.most_common(1)[0][0]


def next_scheme(scheme: str, code: str, column_words: str) -> str:
    """The scheme from a row with this code on. The first code sets it, and only OPC's own code for good changes it."""
    if not scheme:
        return guess_scheme(Counter([code]), column_words)
    return OPC if int(code) == _OPC_GOOD.start and scheme != NOT_ZERO else scheme


def is_good_code(code: str, scheme: str) -> bool:
    if scheme == OPC:
        return int(code) in _OPC_GOOD
    if scheme == OPC_UA:
        return abs(int(code)) < _OPC_UA_UNCERTAIN
    return code != "0" if scheme == NOT_ZERO else code == scheme


def describe_scheme(scheme: str) -> str:
    """The good codes, in words."""
    return _DESCRIPTIONS.get(scheme, scheme)
