"""The two campaigns: run the cells that have no result yet, then report."""

from collections.abc import Sequence

from filelock import FileLock
from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed

from kmhe.campaigns import results
from kmhe.campaigns.cells import Cell, run_cell
from kmhe.campaigns.plans import Campaign, estimation_campaign, sensitivity_campaign
from kmhe.errors import KmheError
from kmhe.flows.failures import failing_plainly
from kmhe.flows.recovery import showing_life
from kmhe.flows.runners import task_runner
from kmhe.pipeline.params import Params, load_params

# Prefect's own cache would be on the worker's disk, and would see neither the data's contents nor kmhe's code.
_cell_task = task(name="cell", cache_policy=NO_CACHE, persist_result=False)(failing_plainly(run_cell))


@flow(log_prints=True)
@failing_plainly
@showing_life
def estimation(params: str = "params.yaml") -> None:
    """Every method at every horizon, on the same trials."""
    settings = load_params(params)
    _conduct(estimation_campaign(settings), settings)


@flow(log_prints=True)
@failing_plainly
@showing_life
def sensitivity(params: str = "params.yaml") -> None:
    """Every method at every level of noise and disturbance."""
    settings = load_params(params)
    print("Simulating the records and trials of each level.")
    _conduct(sensitivity_campaign(settings), settings)


def _conduct(campaign: Campaign, settings: Params) -> None:
    # Prefect sends the flow to every worker, which would then import mlflow and matplotlib for nothing.
    from kmhe.campaigns.recording import CellFailure, comparison, record
    from kmhe.campaigns.report import write_report

    for note in campaign.notes:
        print(note)
    # A second run of the same campaign waits, and then finds the work done.
    with FileLock(results.FOLDER / f"{campaign.name}.lock"):
        waiting = [cell for cell in campaign.cells if results.kept(cell) is None]
        print(f"{campaign.name}: {len(waiting)} of {len(campaign.cells)} cells to run.")
        failures = _run(waiting, settings.campaigns.workers) if waiting else {}
        scores = {cell: kept for cell in campaign.cells if (kept := results.kept(cell))}
        report = write_report(campaign, scores, failures)
        create_markdown_artifact(report.markdown, key=campaign.name)
        print(f"{report.paths[0]}\n{report.markdown}")
        try:
            record(campaign, scores, failures, report)
            print(f"To compare the cells: {comparison(campaign, settings.schedules.mlflow_port)}")
        except CellFailure:
            raise
        except KmheError as error:
            raise KmheError(f"{error}\nThe results are kept: running the campaign again only records them.") from None


def _run(cells: Sequence[Cell], workers: int | None) -> dict[Cell, str]:
    """Keep each result as it arrives. Return why the others failed."""
    failures = {}
    with task_runner(workers, len(cells)) as runner:
        futures = {
            runner.submit(_cell_task.with_options(task_run_name=cell.name), {"cell": cell}): cell for cell in cells
        }
        for count, future in enumerate(as_completed(list(futures)), 1):
            cell = futures[future]
            try:
                scores = future.result()
            except Exception as error:
                failures[cell] = str(error) or repr(error)
            else:
                results.keep(cell, scores)
            print(f"{cell.name} {'failed' if cell in failures else 'done'} ({count} of {len(cells)}).")
    return failures
