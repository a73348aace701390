"""Decide how several sheets write their dates, and bring their times to one clock."""

from collections.abc import Iterable, Sequence

import numpy as np

from kmhe.errors import KmheError
from kmhe.tables.stamps import ParsedTimes, Stamps, as_dates, resolve_times
from kmhe.tables.zones import describe_zones, parse_zone, to_utc, to_wall

DATE_KINDS = ("local", "utc")  # the kinds of time that have a date


def proven_date_order(times: Iterable[ParsedTimes]) -> int | None:
    """The order of day, month and year in the first sheet whose dates allow only one."""
    return next((parsed.order_conflicts.index("") for parsed in times if parsed.order_conflicts.count("") == 1), None)


def settle_sheet_times(times: Sequence[ParsedTimes], sources: Sequence[str], order: int | None = None) -> list[Stamps]:
    """Each sheet's times under one order of day, month and year. `order` applies unless a sheet proves another.

    The sheets of one table are settled together, and the largest table goes first.
    """
    proven = proven_date_order(times)
    if proven is not None:
        order = proven
    tables: dict[object, list[int]] = {}
    for index, (parsed, source) in enumerate(zip(times, sources, strict=True)):
        # Times of day are unwrapped at midnight, which must not run on from one sheet to the next.
        key = index if parsed.kind == "clock" else (source, parsed.kind, parsed.zone)
        tables.setdefault(key, []).append(index)
    lengths = np.array([parsed.values.shape[1] for parsed in times])
    stamps: dict[int, Stamps] = {}
    for sheets in sorted(tables.values(), key=lambda sheets: -lengths[sheets].sum()):
        whole = resolve_times([times[index] for index in sheets], sources[sheets[0]], order)
        if order is None:
            order = whole.order
        parts = np.split(whole.values, np.cumsum(lengths[sheets])[:-1])
        for index, part in zip(sheets, parts, strict=True):
            stamps[index] = whole._replace(values=part)
    return [stamps[index] for index in range(len(times))]


def convert_to_clock(reference: Stamps, stamps: Stamps, zone: str | None, source: str, notes: list[str]) -> Stamps:
    """`stamps` as the clock of `reference` would show them. `zone` is that of times which name none."""
    if np.isnan(stamps.values).all():
        return reference._replace(values=stamps.values)
    if reference.kind in DATE_KINDS:
        stamps = as_dates(stamps)
    if reference.kind in DATE_KINDS and stamps.kind in DATE_KINDS:
        return _convert_dates(reference, stamps, zone, source, notes)
    if reference.kind != stamps.kind:
        raise KmheError(
            f"{source}: its times cannot be compared with those of the sensors. "
            "Use dates in all tables or numbers in all."
        )
    return stamps


def _convert_dates(reference: Stamps, stamps: Stamps, zone: str | None, source: str, notes: list[str]) -> Stamps:
    from_name = _zone_name(stamps)
    to_name = _zone_name(reference)
    is_same_kind = stamps.kind == reference.kind
    if is_same_kind and (stamps.kind == "utc" or stamps.zone == reference.zone):
        if from_name != to_name:
            notes.append(_matched_note(source, from_name, to_name))
        return stamps._replace(zone=reference.zone)

    from_name = from_name or zone or ""
    to_name = to_name or zone or ""
    from_zone = parse_zone(from_name)
    to_zone = parse_zone(to_name)
    if (from_zone or stamps.kind == "utc") and (to_zone or reference.kind == "utc"):
        values = stamps.values
        if from_zone and stamps.kind == "local":
            values = to_utc(values, from_zone)
        if to_zone and reference.kind == "local":
            values = to_wall(values, to_zone)
        notes.append(_matched_note(source, from_name, to_name))
        return reference._replace(values=values)

    mismatch = f"its times are in {_describe_zone(stamps)}, and those of the sensors in {_describe_zone(reference)}"
    if is_same_kind and "" in (stamps.zone, reference.zone):
        notes.append(f"{source}: {mismatch}. They were taken for the same; if not, name the other with --zone.")
        return stamps._replace(zone=reference.zone)
    raise KmheError(
        f"{source}: {mismatch}, so they cannot be compared. "
        "Give the time zone of the times that name none, as in --zone America/Chicago."
    )


def _zone_name(stamps: Stamps) -> str:
    """The zone that the times name, or "" if they name none that is known."""
    return stamps.zone if stamps.kind == "utc" or parse_zone(stamps.zone) else ""


def _matched_note(source: str, from_name: str, to_name: str) -> str:
    return f"{source}: its times in {describe_zones(from_name)} were matched with those in {describe_zones(to_name)}."


def _describe_zone(stamps: Stamps) -> str:
    return "no named time zone" if stamps.zone in ("", "local") else f"the time zone {describe_zones(stamps.zone)}"
