"""How far the earlier calls with a state file have come."""

from dataclasses import dataclass, field
from typing import Any

from kmhe.records.tail import Tail


@dataclass
class Progress:
    """Enough about the rows estimated so far to recognise them in the next table.

    A digest is a 64-bit hash. Those of rows cover the time and the readings.

    Attributes:
        signals: The columns that the digests cover. A new model may read others.
        all_rows: The count and the digest of all rows so far.
        last_table: The same for the last table alone.
        opening_digest: The digest of that table's first rows.
        table_path: Its path, relative to the state file.
        newest_digest: The digest of the newest row.
        newest_time: That row's time, under each order of day and month where that matters.
        time_kind: The kind of that time, as in `ParsedTimes`.
        date_order: The order of day and month, once a table has shown it.
        unfinished_row: The cells of a last line that had no line end, and so may have been half-written. Or
            those of a last row that was dated far ahead.
        run_span: The time from the first row of the current run to the newest. Version 1 did not store it.
        run_ends: The digests of those two rows' readings, without their times.
        batches: The names of the latest batches, ending with the current one.
        tail: The last readings, where signals have their own times and are resampled.
        quality_counts: For each column of quality, how often each code has occurred. For a model with no schema.
        quality_schemes: For each column of quality, its good codes. For a model with one.
        ignores_time: The stream began in version 1, which found no time column. Rows stay known by their values.
        ignores_zones: The stream began in version 1, which read no column of zones. Times stay as they are written.
    """

    signals: list[str] = field(default_factory=list)
    all_rows: tuple[int, int] = (0, 0)
    last_table: tuple[int, int] = (0, 0)
    opening_digest: int | None = None
    table_path: str = ""
    newest_digest: int | None = None
    newest_time: list[float] | None = None
    time_kind: str = "number"
    date_order: int | None = None
    unfinished_row: dict[str, Any] | None = None
    run_span: float | None = None
    run_ends: tuple[int, int] = (1, 1)
    batches: list[str] = field(default_factory=list)
    tail: Tail | None = None
    quality_counts: dict[str, dict[str, int]] = field(default_factory=dict)
    quality_schemes: dict[str, str] = field(default_factory=dict)
    ignores_time: bool = False
    ignores_zones: bool = False

    @property
    def row_count(self) -> int:
        return self.all_rows[0]
