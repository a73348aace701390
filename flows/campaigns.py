"""The two campaigns, which compare methods and settings.

A campaign is a list of cells, and a cell is one method at one setting. The cells that have no stored result are run,
and then all are reported.
"""

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture, as_completed

from kmhe.flows.campaign_steps import (
    Campaign,
    Cell,
    Params,
    campaign_lock,
    cells_at_once,
    estimation_campaign,
    fail_without_traceback,
    load_params,
    log_campaign,
    pending_cells,
    run_cell,
    sensitivity_campaign,
    store_result,
    task_runner,
    track_liveness,
    write_campaign_report,
)

# Prefect's own cache would be on the worker's disk, and would see neither the data's contents nor kmhe's code.
cell_task = task(name="cell", cache_policy=NO_CACHE, persist_result=False)(fail_without_traceback(run_cell))


@flow(log_prints=True)
@fail_without_traceback
@track_liveness
def estimation(params: str = "params.yaml") -> None:
    """Every method at every horizon, on the same trials."""
    settings = load_params(params)
    run_campaign(estimation_campaign(settings), settings)


@flow(log_prints=True)
@fail_without_traceback
@track_liveness
def sensitivity(params: str = "params.yaml") -> None:
    """Every method at every level of noise and disturbance, or of the instruments' errors."""
    settings = load_params(params)
    print("Simulating the records and trials of each level.")
    run_campaign(sensitivity_campaign(settings), settings)


def run_campaign(campaign: Campaign, settings: Params) -> None:
    for note in campaign.notes:
        print(note)
    with campaign_lock(campaign):
        pending = pending_cells(campaign)
        print(f"{campaign.name}: {len(pending)} of {len(campaign.cells)} cells to run.")
        failures = run_cells(pending, settings.campaigns.workers) if pending else {}

        report = write_campaign_report(campaign, failures)
        create_markdown_artifact(report.markdown, key=campaign.name)
        print(f"{report.paths[0]}\n{report.markdown}")
        log_campaign(campaign, failures, report, settings)


def run_cells(cells: list[Cell], workers: int | None) -> dict[Cell, str]:
    """Store each result as it arrives. Return the cells that failed, with the reasons."""
    failures = {}
    waiting = list(cells)
    submitted: dict[PrefectFuture, Cell] = {}
    with task_runner(workers, len(cells)) as runner:
        for count in range(1, len(cells) + 1):
            while waiting and len(submitted) < cells_at_once(workers):
                cell = waiting.pop(0)
                future = runner.submit(cell_task.with_options(task_run_name=cell.name), {"cell": cell})
                submitted[future] = cell

            future = next(as_completed(list(submitted)))
            cell = submitted.pop(future)
            try:
                scores = future.result()
            except Exception as error:
                failures[cell] = str(error) or repr(error)
            else:
                store_result(cell, scores)
            print(f"{cell.name} {'failed' if cell in failures else 'done'} ({count} of {len(cells)}).")
    return failures
