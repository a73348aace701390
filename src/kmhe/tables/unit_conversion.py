"""Convert between two spellings of a unit, where that is certain.

A unit is a product of symbols with powers, such as mg/L or mg L-1, and perhaps a *qualifier*, such as the N of
'mg/L as N' or 'g N/m3'. A value v in it is scale·v + zero in the base units. Two units convert if they have the same
base units above and below the line and the same qualifiers:

    target value = (scale_s / scale_t) · source value + (zero_s − zero_t) / scale_t

Nothing is cancelled, so mg/kg is not mL/m3. A symbol that is unknown, or whose size is in doubt as a gallon's is, is a
base unit of its own. Sizes are kept as fractions, so that the factor is rounded only once.
"""

import re
import unicodedata
from collections import Counter
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple


class _Symbol(NamedTuple):
    base: str
    scale: Fraction
    power: int = 1  # of the base: a litre is a length to the third


class _Unit(NamedTuple):
    kind: tuple[object, ...]  # equal for units that convert
    scale: Fraction
    zero: Fraction
    is_known: bool


_MAX_CHARACTERS = 40
_PREFIXES = {"n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12}
# Spellings, base, size in the base, power of the base, and prefixes. Only the prefixes that are in use are listed, so
# that a slip such as Mg/L is unknown, and not a billion times mg/L.
_DEFINITIONS = (
    ("m", "m", "1", 1, "numcdk"),
    ("meter meters metre metres", "m", "1", 1, ""),
    ("in inch inches", "m", "0.0254", 1, ""),
    ("ft feet", "m", "0.3048", 1, ""),
    ("L l", "m", "0.001", 3, "umcdhkM"),
    ("liter liters litre litres ltr", "m", "0.001", 3, ""),
    ("g", "g", "1", 1, "numk"),
    ("t tonne tonnes", "g", "1e6", 1, ""),
    ("lb lbs", "g", "453.59237", 1, ""),
    ("s", "s", "1", 1, "num"),
    ("sec secs second seconds", "s", "1", 1, ""),
    ("min mins minute minutes", "s", "60", 1, ""),
    ("h hr hrs hour hours", "s", "3600", 1, ""),
    ("d day days", "s", "86400", 1, ""),
    ("week weeks", "s", "604800", 1, ""),
    ("K kelvin °C", "K", "1", 1, ""),
    ("°F", "K", "5/9", 1, ""),
    ("Pa", "Pa", "1", 1, "mhkMG"),
    ("bar", "Pa", "1e5", 1, "mk"),
    ("psi", "Pa", "44482216152605/6451600000", 1, ""),  # a pound-force on a square inch
    ("atm", "Pa", "101325", 1, ""),
    ("torr", "Pa", "101325/760", 1, ""),
    ("mmHg", "Pa", "133.322387415", 1, ""),
    ("barg", "Pa gauge", "1e5", 1, "m"),
    ("psig", "Pa gauge", "44482216152605/6451600000", 1, ""),
    ("bara", "Pa absolute", "1e5", 1, "m"),
    ("psia", "Pa absolute", "44482216152605/6451600000", 1, ""),
    ("J", "J", "1", 1, "mkMG"),
    ("Wh", "J", "3600", 1, "mkMGT"),
    ("W", "W", "1", 1, "umkMG"),
    ("VA", "VA", "1", 1, "mkM"),
    ("var VAr", "var", "1", 1, "mkM"),
    ("V", "V", "1", 1, "numkM"),
    ("volt volts", "V", "1", 1, ""),
    ("A", "A", "1", 1, "numk"),
    ("amp amps", "A", "1", 1, ""),
    ("S mho mhos", "S", "1", 1, "numdkM"),
    ("Ω ohm Ohm", "Ω", "1", 1, "umkMG"),
    ("Hz", "Hz", "1", 1, "mkMG"),
    ("N", "N", "1", 1, "mkM"),
    ("Nm", "Nm", "1", 1, "k"),
    ("mol", "mol", "1", 1, "numk"),
    ("eq", "eq", "1", 1, "um"),
    ("% percent pct", "%", "1", 1, ""),
    ("‰", "%", "0.1", 1, ""),
    ("ppm", "ppm", "1", 1, ""),  # of mass, of volume or per litre, so it converts to none of them
    ("ppb", "ppm", "0.001", 1, ""),
    ("° deg degree degrees", "°", "1", 1, ""),
    ("gal gallon gallons", "gal", "1", 1, ""),
    ("lx lux", "lx", "1", 1, "k"),
    ("cP", "cP", "1", 1, ""),
    *((name, name, "1", 1, "") for name in ("Nm3", "Sm3", "scfm", "rpm", "pH", "NTU", "FNU", "FTU", "PSU", "RFU")),
    *((name, name, "1", 1, "") for name in ("%RH", "%H", "%sat", "°Bx", "dB", "dBm", "mph", "CFU", "MPN")),
)
_ZEROS = {"°C": Fraction("273.15"), "°F": Fraction("459.67") * 5 / 9}  # in kelvin
# Other spellings, each as a pattern and the usual form. They are applied in this order.
_RESPELLINGS = (
    (r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2"),
    (r"\^|\*\*", ""),
    (r"\s*/\s*| per ", "/"),
    (r"(?i)(?:°|\bdeg(?:rees?)?)[ ._]*c(?:elsius)?\b|^(?:celsius|(?-i:o?C))$", "°C"),
    (r"(?i)(?:°|\bdeg(?:rees?)?)[ ._]*f(?:ahrenheit)?\b|^(?:fahrenheit|(?-i:o?F))$", "°F"),
    (r"(?i)(?:°|\bdeg)[ ._]*k\b", "K"),
    (r"(bar|psi) ?\(([ga])\)", r"\1\2"),
    (r"^([um])s/cm", r"\1S/cm"),
    (r"^MG/L\b", "mg/L"),
    (r"^UG/L\b", "ug/L"),
    (r"(?i)^lpm$", "L/min"),
    (r"(?i)^gpm$", "gal/min"),
    (r"(?i)^mgd$", "1000000gal/d"),
    (r"(?i)^cfs$", "ft3/s"),
    (r"(?i)^cfm$", "ft3/min"),
    (r"^((?:[numk]?g|[um]?mol))-?(?=[A-Z])", r"\1 "),  # mgN/L
    (r"(?<=/)(\d+) ", r"\1"),  # CFU/100 mL
)
_FACTOR = re.compile(r"(?P<count>[1-9]\d{0,6})?(?P<symbol>\D+?)(?P<power>-?[1-4])?")


def _all_symbols() -> dict[str, _Symbol]:
    symbols = {}
    for spellings, base, size, power, prefixes in _DEFINITIONS:
        for spelling in spellings.split():
            symbols[spelling] = _Symbol(base, Fraction(size), power)
            for prefix in prefixes:
                symbols[prefix + spelling] = _Symbol(base, Fraction(size) * Fraction(10) ** _PREFIXES[prefix], power)
    return symbols


_SYMBOLS = _all_symbols()
# Words such as PSI and Hour mean the same in any case. Symbols with a prefix do not.
_WORDS = {
    spelling.casefold(): _SYMBOLS[spelling]
    for spellings, *_ in _DEFINITIONS
    for spelling in spellings.split()
    if len(spelling) > 2 and spelling not in ("Nm3", "Sm3")
}


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset that turn a value in `source` into one in `target`. None unless that is certain."""
    if _tidy(source) == _tidy(target):
        return 1.0, 0.0
    given = _parse(source)
    wanted = _parse(target)
    if given is None or wanted is None or given.kind != wanted.kind:
        return None
    return float(given.scale / wanted.scale), float((given.zero - wanted.zero) / wanted.scale)


def is_unit(text: str) -> bool:
    """Whether the text is a known unit, or anything per a known unit."""
    unit = _parse(text)
    return unit is not None and unit.is_known


def _tidy(text: str) -> str:
    text = re.sub("[º˚]", "°", text)
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("\u2212", "-")
    return " ".join(text.split())


@lru_cache(maxsize=4096)
def _parse(text: str) -> _Unit | None:
    if len(text) > _MAX_CHARACTERS:
        return None
    text = _tidy(text)
    for pattern, usual in _RESPELLINGS:
        text = re.sub(pattern, usual, text).strip()
    text, *qualifiers = re.split(r"(?i)[ (]+as ", text, maxsplit=1)
    qualifiers = [qualifier.strip(" )") for qualifier in qualifiers]

    scale = Fraction(1)
    above: Counter[str] = Counter()
    below: Counter[str] = Counter()
    is_known = False
    terms = text.split("/")
    for place, term in enumerate(terms):
        factors = re.findall(r"[^ ·⋅*.()]+", term)
        if not factors:
            return None
        is_known = _read_factor(factors[0]) is not None
        for order, factor in enumerate(factors):
            symbol = _read_factor(factor)
            if order and not _continues_product(symbol):
                qualifiers.append(factor)
                continue
            symbol = symbol or _Symbol(f"unknown {factor}", Fraction(1))
            sign = -1 if place else 1
            scale *= symbol.scale**sign
            side = above if sign * symbol.power > 0 else below
            side[symbol.base] += abs(symbol.power)
    # Words after a lone symbol are more likely a remark, as in '7 s since boot'.
    is_known &= len(qualifiers) <= (2 if below else 0) or text.startswith(("%", "pp"))
    kind = (frozenset(above.items()), frozenset(below.items()), tuple(qualifiers))
    if qualifiers and not below and set(above) == {"K"}:
        return None  # '°C rise' may be a difference, which takes no offset
    return _Unit(kind, scale, _ZEROS.get(text, Fraction(0)), is_known)


def _read_factor(factor: str) -> _Symbol | None:
    """A symbol with its count and power worked in, as in 100mL and m3. None if it is unknown."""
    if symbol := _look_up(factor):
        return symbol
    match = _FACTOR.fullmatch(factor)
    symbol = _look_up(match["symbol"]) if match else None
    if match is None or symbol is None:
        return None
    power = int(match["power"] or 1)
    if match["power"] and power > 0 and (power == 1 or symbol.base not in ("m", "s")):
        return None  # N2 and A1 are names
    return _Symbol(symbol.base, int(match["count"] or 1) * symbol.scale**power, symbol.power * power)


def _look_up(spelling: str) -> _Symbol | None:
    return _SYMBOLS.get(spelling) or _WORDS.get(spelling.casefold())


def _continues_product(symbol: _Symbol | None) -> bool:
    """Whether a symbol after another is a factor, as in 'Pa s' and 'mg L-1', and no qualifier as in 'mg N'."""
    return symbol is not None and (symbol.power < 0 or symbol.base in ("m", "s"))
