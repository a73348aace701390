"""`python -m kmhe.flows.worker ADDRESS`: one local Dask worker, which ends with the flow that started it."""

import asyncio
import logging
import sys

from kmhe.flows.settings import HOST
from kmhe.stopping import end_with_parent


async def _work(scheduler_address: str) -> None:
    # Before connecting: a worker answers nobody while it imports, and on a busy machine would be given up for dead.
    import prefect_dask  # noqa: F401
    from distributed import Worker

    import kmhe.campaigns.cells  # noqa: F401

    logging.getLogger("distributed").setLevel(logging.ERROR)
    # A heartbeat that finds the scheduler just closed would print a traceback.
    logging.getLogger("distributed.worker").addFilter(lambda record: "heartbeat" not in str(record.msg))
    # Even with no dashboard it opens a web port, by default on every interface.
    worker = Worker(scheduler_address, nthreads=1, memory_limit=0, host=HOST, dashboard_address=f"{HOST}:0")
    async with worker:
        await worker.finished()


if __name__ == "__main__":
    end_with_parent()
    asyncio.run(_work(sys.argv[1]))
