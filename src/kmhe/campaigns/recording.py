"""A campaign in MLflow: one parent run, and a child for each cell. Recording it again adds nothing."""

from collections.abc import Mapping
from contextlib import suppress

from kmhe.campaigns.cells import Cell
from kmhe.campaigns.hashing import digest
from kmhe.campaigns.plans import Campaign
from kmhe.campaigns.report import Report
from kmhe.errors import KmheError
from kmhe.evaluation.trials import Scores
from kmhe.storage.model_file import fingerprint
from kmhe.tracking.links import comparison_link, how_to_open
from kmhe.tracking.naming import project_name
from kmhe.tracking.runs import finished_run, is_finished, tracked_run


class CellFailure(KmheError):
    """Raised inside a run, so that it ends as failed."""


def record(campaign: Campaign, results: Mapping[Cell, Scores], failures: Mapping[Cell, str], report: Report) -> None:
    """Raises `CellFailure` after recording, if any cell failed."""
    experiment = _experiment(campaign)
    key = campaign.key
    if not failures and is_finished(experiment, key):
        return
    with tracked_run(campaign.name, params=campaign.settings, tags={}, experiment=experiment, key=key) as parent:
        for cell in campaign.cells:
            child_key = digest(parent.id, cell.key)
            if is_finished(experiment, child_key):
                continue
            params = {cell.axis: cell.value, "method": cell.method}
            tags = {"mlflow.parentRunId": parent.id, "fingerprint": fingerprint(cell.model), "code": cell.code}
            child = tracked_run(cell.name, params=params, tags=tags, experiment=experiment, key=child_key)
            with suppress(CellFailure), child as run:
                if cell not in results:
                    raise CellFailure
                run.log_metrics(results[cell].summary())
        for path in report.paths:
            parent.log_artifact(path)
        if failures:
            lines = [f"Cell {cell.name} failed: {reason}" for cell, reason in failures.items()]
            raise CellFailure("\n".join([*lines, f"The other {len(results)} are kept, and are in {report.paths[0]}."]))


def comparison(campaign: Campaign, port: int) -> str:
    """How to see a recorded campaign's cells side by side."""
    experiment = _experiment(campaign)
    parent = finished_run(experiment, "key", campaign.key)
    keys = [digest(parent.info.run_id, cell.key) for cell in campaign.cells] if parent else []
    runs = [run.info.run_id for key in keys if (run := finished_run(experiment, "key", key))]
    return how_to_open(comparison_link(experiment, runs, port), port)


def _experiment(campaign: Campaign) -> str:
    return f"{project_name()} {campaign.name}"
