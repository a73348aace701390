"""Estimate a spooled table block by block, so that neither its readings nor its estimates have to fit in memory."""

from collections.abc import Iterator, Sequence
from tempfile import TemporaryFile

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.live.columns import output_frame, prepend_status
from kmhe.live.disk_matrix import DiskMatrix
from kmhe.live.memory import release_free_memory
from kmhe.live.planning import Plan
from kmhe.live.settings import LIVE
from kmhe.live.spool import SpooledTable
from kmhe.live.stream import Stream


def estimate_blocks(
    stream: Stream,
    table: SpooledTable,
    plan: Plan,
    rows: np.ndarray,
    *,
    is_new_model: bool = False,
    with_interval: Sequence[str] | None = None,
) -> Iterator[pd.DataFrame]:
    """Yield the output for the plan's rows, in the order of `rows`. There is always one block, for the header."""
    cells_per_row = len(stream.latest) + len(table.intake.names)
    block_rows = max(1, LIVE.block_cells // cells_per_row)
    blocks = [slice(start, start + block_rows) for start in range(0, max(1, len(rows)), block_rows)]
    labels = table.labels()
    release_free_memory(table.row_count)

    def estimate(block: slice) -> tuple[Array, np.ndarray]:
        part = plan.cut(block)
        estimates, status = stream.feed(table.readings.read(part.rows), part, table.intake.held_in(part.rows))
        if is_new_model and block is blocks[0]:
            status[:1] = prepend_status("new-model", status[:1])
        if block is blocks[-1]:
            stream.finish(table.source)
        return estimates, status

    if np.array_equal(plan.rows, rows):
        for block in blocks:
            yield output_frame(stream.model, labels.iloc[rows[block]], *estimate(block), with_interval)
        return

    # Rows out of order are estimated in time order, and wait on disk to be written in the table's.
    with TemporaryFile() as scratch:
        all_estimates = DiskMatrix(scratch, len(stream.latest))
        all_status = np.empty(table.row_count, dtype=object)
        for block in blocks:
            estimates, status = estimate(block)
            all_estimates.write(plan.rows[block], estimates)
            all_status[plan.rows[block]] = status
        for block in blocks:
            wanted = rows[block]
            yield output_frame(
                stream.model, labels.iloc[wanted], all_estimates.read(wanted), all_status[wanted], with_interval
            )
