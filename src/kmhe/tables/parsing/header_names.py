"""Make column names distinct with the help of the header's other rows."""

import re
from collections import Counter
from itertools import groupby, pairwise

_VALUE = re.compile(r"value|wert", re.I)
_TIME_OR_QUALITY = re.compile(r"(date ?/? ?)?time(stamp)?|date|zeit(stempel)?|quality|status", re.I)


def complete_names(names: list[str], above: list[str] | None, header: list[str], below: list[list[str]]) -> list[str]:
    """`names` come from the row `header`. They stay as they are if no other row makes them distinct."""
    rows = [header, *below] if above is None else [above, header, *below]
    rows = [_fit(row, len(names)) for row in rows]
    for upper, lower in pairwise(rows):
        if grouped := _names_of_groups(upper, lower):
            return grouped
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    if not repeated:
        return names
    attempts = [_extend(names, repeated, _fit(row, len(names)), "{name} {word}") for row in below]
    if above is not None:
        attempts.append(_extend(names, repeated, _fill_forward(rows[0]), "{word} {name}"))
    for longer in attempts:
        filled = [name for name in longer if name]
        if len(set(filled)) == len(filled):
            return [name.strip() for name in longer]
    return names


def _extend(names: list[str], repeated: set[str], row: list[str], form: str) -> list[str]:
    pairs = zip(names, row, strict=True)
    return [form.format(name=name, word=word) if name in repeated else name for name, word in pairs]


def _fill_forward(cells: list[str]) -> list[str]:
    """A merged cell has its text only in its first column."""
    filled = list(cells)
    for position in range(1, len(filled)):
        filled[position] = filled[position] or filled[position - 1]
    return filled


def _fit(cells: list[str], width: int) -> list[str]:
    padded = cells + [""] * width
    return [cell.strip() for cell in padded[:width]]


def _names_of_groups(upper: list[str], lower: list[str]) -> list[str] | None:
    """The names if a tag stands above each group of columns such as Time, Value, Quality: 'DO Time', 'DO', ..."""
    if not all(_VALUE.fullmatch(cell) or _TIME_OR_QUALITY.fullmatch(cell) for cell in lower):
        return None
    tags = [tag for tag, _ in groupby(filter(None, upper))]
    value_count = sum(1 for cell in lower if _VALUE.fullmatch(cell))
    if not 1 < value_count < len(lower) - 1 or len(tags) != value_count or len(lower) % len(tags):
        return None
    group_size = len(lower) // len(tags)
    names = []
    for position, cell in enumerate(lower):
        tag = tags[position // group_size]
        names.append(tag if _VALUE.fullmatch(cell) else f"{tag} {cell}")
    return names
