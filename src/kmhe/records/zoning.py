"""Settle the times of several sheets, and bring them to one clock."""

from collections.abc import Sequence

import numpy as np

from kmhe.errors import KmheError
from kmhe.tables.stamps import ParsedTimes, Stamps, as_dates, settle
from kmhe.tables.zones import spoken_zones, to_utc, to_wall, zone_named


def settled(times: Sequence[ParsedTimes], sources: Sequence[str], order: int | None = None) -> list[Stamps]:
    """The sheets of one table share an order of day and month, and one table that proves it settles the others."""
    proofs = [read.faults.index("") for read in times if read.faults.count("") == 1]
    order = proofs[0] if proofs else order
    groups: dict[object, list[int]] = {}
    for at, (read, source) in enumerate(zip(times, sources, strict=True)):
        groups.setdefault(at if read.kind == "clock" else (source, read.kind, read.zone), []).append(at)
    stamps: dict[int, Stamps] = {}
    for group in sorted(groups.values(), key=lambda group: -sum(times[at].values.shape[1] for at in group)):
        whole = settle([times[at] for at in group], sources[group[0]], order)
        order = whole.order if order is None else order
        parts = np.split(whole.values, np.cumsum([times[at].values.shape[1] for at in group]))
        stamps |= {at: whole._replace(values=part) for at, part in zip(group, parts, strict=False)}
    return [stamps[at] for at in range(len(times))]


def on_clock_of(like: Stamps, stamps: Stamps, zone: str | None, source: str, notes: list[str]) -> Stamps:
    """`stamps` as the clock behind `like` would show them. `zone` is that of times which name none."""
    if np.isnan(stamps.values).all():
        return like._replace(values=stamps.values)
    if like.kind in ("local", "utc"):
        stamps = as_dates(stamps)
    if {like.kind, stamps.kind} - {"local", "utc"}:
        if like.kind == stamps.kind:
            return stamps
        raise KmheError(
            f"{source}: its times cannot be compared with those of the sensors. "
            "Use dates in all tables or numbers in all."
        )
    own, other = _named(stamps), _named(like)
    if stamps.kind == like.kind and (stamps.kind == "utc" or stamps.zone == like.zone):
        if own != other:
            notes.append(
                f"{source}: its times in {spoken_zones(own)} were matched with those in {spoken_zones(other)}."
            )
        return stamps._replace(zone=like.zone)
    own, other = own or zone or "", other or zone or ""
    here, there = zone_named(own), zone_named(other)
    told = f"are in {_spoken(stamps)}, and those of the sensors in {_spoken(like)}"
    if (here or stamps.kind == "utc") and (there or like.kind == "utc"):
        values = stamps.values if stamps.kind == "utc" or not here else to_utc(stamps.values, here)
        notes.append(f"{source}: its times in {spoken_zones(own)} were matched with those in {spoken_zones(other)}.")
        return like._replace(values=values if like.kind == "utc" or not there else to_wall(values, there))
    if stamps.kind == like.kind and "" in (stamps.zone, like.zone):
        notes.append(f"{source}: its times {told}. They were taken for the same; if not, name the other with --zone.")
        return stamps._replace(zone=like.zone)
    raise KmheError(
        f"{source}: its times {told}, so they cannot be compared. "
        "Give the time zone of the times that name none, as in --zone America/Chicago."
    )


def _named(stamps: Stamps) -> str:
    return stamps.zone if stamps.kind == "utc" or zone_named(stamps.zone) else ""


def _spoken(stamps: Stamps) -> str:
    return f"the time zone {spoken_zones(stamps.zone)}" if stamps.zone not in ("", "local") else "no named time zone"
