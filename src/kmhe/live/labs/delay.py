"""The delay from taking a sample until its result is known."""

import re

from kmhe.errors import KmheError
from kmhe.live.argument_types import Duration
from kmhe.records.record import Period
from kmhe.tables.options import parse_duration
from kmhe.tables.stamps import DAY, Stamps, unix_scale

_ZERO = re.compile(r"0+\.?0* ?[a-z]*|(0 days )?0?0:00:00")  # such as 0, "0h", or how a timedelta of 0 prints


def parse_delay(delay: Duration | None) -> tuple[float, bool]:
    """Its length, and whether that is in seconds. Unlike other durations, it may be 0."""
    if delay is None or _ZERO.fullmatch(str(delay).strip()):
        return 0.0, False
    return parse_duration(delay, "--lab-delay")


def delay_on_clock(delay: Duration | None, written: Stamps | None, clock: Stamps, period: Period | None) -> float:
    """The delay in the unit of `clock`, on which results are scheduled. `written` has the rows' times as written."""
    length, in_seconds = parse_delay(delay)
    if not length or in_seconds == clock.in_seconds:
        return length
    if written is None and period and period.in_seconds:  # the clock counts rows
        return length / period.length
    if written and not written.in_seconds and not in_seconds:  # numbers that stand for dates
        return length * (unix_scale(written.values) or DAY)

    if clock.in_seconds:
        wanted = "a length such as 6h"
    elif written is None:
        wanted = "a plain number of rows"
    else:
        wanted = "a plain number in the unit of the time column"
    raise KmheError(f"--lab-delay {delay}: give {wanted}.")
