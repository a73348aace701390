"""Read the times of one call's tables, by the order of day and month that is known beforehand."""

from collections.abc import Sequence

import pandas as pd

from kmhe.tables.schema import DATE_ORDERS
from kmhe.tables.stamps import ExpectedOrder, ParsedTimes
from kmhe.tables.time_reading import read_times
from kmhe.tables.unreadable import UnreadableCells


class TimeReader:
    """`asked` is the user's order and `learned` the schema's, each one of DATE_ORDERS or None."""

    def __init__(self, asked: str | None, learned: str | None, *, is_lab: bool) -> None:
        self.unreadable = UnreadableCells("leave their rows with no time")
        self.expected: ExpectedOrder | None = None
        if asked:
            self.expected = ExpectedOrder(DATE_ORDERS.index(asked), heeds_gaps=False)
        elif learned in DATE_ORDERS:
            self.expected = ExpectedOrder(DATE_ORDERS.index(learned), heeds_gaps=not is_lab)

    def follow(self, order: int | None) -> None:
        """Go on in the order of a stream's earlier calls, where that was not the schema's."""
        if order is not None and self.expected and self.expected.heeds_gaps:
            self.expected = self.expected._replace(order=order)

    def read(self, frame: pd.DataFrame, clock: Sequence[str], *, zone_column: bool = True) -> ParsedTimes | None:
        times = read_times(frame, clock, zone_column=zone_column, unreadable=self.unreadable)
        return times and times._replace(expected=self.expected)
