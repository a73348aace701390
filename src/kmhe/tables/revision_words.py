"""The words by which a lab marks a result that another replaces, or the one that replaces it."""

import re

from kmhe.tables.names import words

SUPERSEDED, PRELIMINARY, UNMARKED, CORRECTED = range(-2, 2)  # of a sample's results, the highest stands

_ENDING = r"( (by .+|result|value|report))?"
_WORDS = {
    SUPERSEDED: "super[sc]eded|replaced|obsolete|outdated|withdrawn|retracted|ersetzt|überholt|remplacée?|sustituido",
    PRELIMINARY: "prelim|preliminary|provisional|interim|draft|vorläufig|provisoire",
    CORRECTED: "corrected|correction|amended|revised|korrigiert|korrektur|corrigée?|corregido",
}
_PATTERNS = {rank: re.compile(f"({choices}){_ENDING}") for rank, choices in _WORDS.items()}


def revision_rank(label: str) -> int:
    return next((rank for rank, pattern in _PATTERNS.items() if pattern.fullmatch(words(label))), UNMARKED)
