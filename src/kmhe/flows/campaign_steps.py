"""All that a project's `flows/campaigns.py` imports from kmhe.

Users keep their copies of that file, so the names in `__all__` and the ways to call them must stay. They are listed in
docs/how-to/edit-the-flows.md and pinned by tests/flows/test_project_flows.py.

Every Dask worker imports this module. MLflow and matplotlib, which a worker does not need, are imported late.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from filelock import FileLock

from kmhe.campaigns import results
from kmhe.campaigns.cells import Cell, run_cell
from kmhe.campaigns.plans import Campaign, estimation_campaign, sensitivity_campaign
from kmhe.errors import KmheError
from kmhe.evaluation.trials import Scores
from kmhe.flows.failures import fail_without_traceback
from kmhe.flows.recovery import track_liveness
from kmhe.flows.runners import cells_at_once, task_runner
from kmhe.pipeline.params import Params
from kmhe.pipeline.params import open_project as load_params

if TYPE_CHECKING:
    from kmhe.campaigns.report import Report

__all__ = [
    "Campaign",
    "Cell",
    "KmheError",
    "Params",
    "campaign_lock",
    "cells_at_once",
    "estimation_campaign",
    "fail_without_traceback",
    "load_params",
    "log_campaign",
    "pending_cells",
    "run_cell",
    "sensitivity_campaign",
    "store_result",
    "task_runner",
    "track_liveness",
    "write_campaign_report",
]


def campaign_lock(campaign: Campaign) -> AbstractContextManager[object]:
    """While it is held, a second run of the same campaign waits. That run then finds the work done."""
    return FileLock(results.FOLDER / f"{campaign.name}.lock")


def pending_cells(campaign: Campaign) -> list[Cell]:
    """The cells that have no stored result."""
    return [cell for cell in campaign.cells if results.load_scores(cell) is None]


def store_result(cell: Cell, scores: Scores) -> None:
    results.save_scores(cell, scores)


def write_campaign_report(campaign: Campaign, failures: Mapping[Cell, str]) -> "Report":
    """Write the stored results to reports/campaigns/. `failures` gives the reason for each cell that has none."""
    from kmhe.campaigns.report import write_report

    return write_report(campaign, _stored_results(campaign), failures)


def log_campaign(campaign: Campaign, failures: Mapping[Cell, str], report: "Report", params: Params) -> None:
    """Log the campaign in MLflow, and print where to compare its cells. If any failed, raise `KmheError` instead."""
    from kmhe.campaigns.recording import CellFailure, comparison, record

    try:
        record(campaign, _stored_results(campaign), failures, report)
        print(f"To compare the cells: {comparison(campaign, params.schedules.mlflow_port)}")
    except CellFailure:
        raise
    except KmheError as error:
        raise KmheError(f"{error}\nThe results are kept: running the campaign again only records them.") from None


def _stored_results(campaign: Campaign) -> dict[Cell, Scores]:
    stored = {cell: results.load_scores(cell) for cell in campaign.cells}
    return {cell: scores for cell, scores in stored.items() if scores is not None}
