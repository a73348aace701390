"""What a user says about their tables. A model remembers it for later tables."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingOptions:
    missing: tuple[str, ...] = ()  # markers of a missing value
