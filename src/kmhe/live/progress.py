"""How far a stream has come."""

from dataclasses import dataclass, field
from typing import Any

from kmhe.records.gathering import Tail


@dataclass
class Progress:
    """Enough about the rows estimated so far to recognise them in the next table. Digests cover time and readings."""

    columns: list[str] = field(default_factory=list)
    history: list[int] = field(default_factory=lambda: [0, 0])  # count and digest of all rows
    table: list[int] = field(default_factory=lambda: [0, 0])  # the same for the last table
    opening: int | None = None  # digest of that table's first rows
    path: str = ""
    newest: int | None = None  # digest of the newest row
    time: list[float] | None = None  # its time, under each order of day and month
    time_kind: str = "number"
    time_order: int | None = None  # the order of day and month, once a table has shown it
    unfinished: dict[str, Any] | None = None  # the cells of a last line that had no line end
    # Since version 2:
    run_span: float | None = None  # the time from the first row of the present run to the newest
    run_ends: list[int] = field(default_factory=lambda: [1, 1])  # digests of those two rows' readings
    batches: list[str] = field(default_factory=list)  # the last ones, ending with the present
    tail: Tail | None = None  # where signals have their own times
    codes: dict[str, dict[str, int]] = field(default_factory=dict)  # by column of quality, how often each came
    untimed: bool = False  # version 1 found no time column, and the rows go on being known by their values
    unzoned: bool = False  # version 1 read no column of zones, and the times go on as they are written
