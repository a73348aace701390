"""The length that --lab-shift adds to the lab's times, in the unit of the sensors' clock."""

from kmhe.errors import KmheError
from kmhe.records.record import Period
from kmhe.tables.options import parse_shift
from kmhe.tables.stamps import DAY, Stamps, is_day_count, unix_scale


def shift_on_clock(shift: str | None, clock: Stamps | None, period: Period | None = None) -> float:
    """`clock` has the rows' times, and is None if they are only counted. `period` is the model's, if there is one."""
    length, in_seconds = parse_shift(shift) if shift else (0.0, False)
    if not length:
        return 0.0
    if clock is None:
        if not in_seconds:
            return length / period.length if period and not period.in_seconds else length
        if period and period.in_seconds:
            return length / period.length
        raise KmheError(f"--lab-shift {shift}: the table has no time column, so give a plain number of rows.")
    if in_seconds == clock.in_seconds:
        return length
    if not in_seconds:
        raise KmheError(f"--lab-shift {shift}: the times are dates, so give a length such as 5h or -30min.")
    if seconds_per_unit := unix_scale(clock.values) or (is_day_count(clock.values) and DAY):
        return length / seconds_per_unit
    raise KmheError(f"--lab-shift {shift}: the times are plain numbers, so give a plain number in their unit.")
