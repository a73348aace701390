"""The study in MLflow: a parent run with the tables and the plot, and a child for each training and each cell."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper.models import Job, Trained
from benchmarks.paper.tables import Scored
from kmhe.campaigns.hashing import digest
from kmhe.tracking.runs import is_finished, tracked_run


def record_study(
    experiment: str, trainings: Sequence[tuple[Job, Trained]], results: Sequence[Scored], files: Sequence[Path]
) -> None:
    """Recording the same study again adds nothing."""
    key = digest([result.cell.key for result in results])
    if is_finished(experiment, key):
        return
    with tracked_run("tables", params={}, tags={}, experiment=experiment, key=key) as parent:

        def log_child(name: str, params: dict[str, object], history: Sequence[dict[str, float]]) -> None:
            child_key = digest(parent.id, name)
            if is_finished(experiment, child_key):
                return
            tags = {"mlflow.parentRunId": parent.id}
            with tracked_run(name, params=params, tags=tags, experiment=experiment, key=child_key) as run:
                for step, metrics in enumerate(history):
                    run.log_metrics(metrics, step)

        for job, (model, epochs) in trainings:
            if epochs:
                log_child(f"train {job.name}", {"method": job.method, **model.details.provenance.training}, epochs)
        for cell, scores in results:
            params = {"method": cell.job.method, "seed": cell.job.seed, cell.axis: cell.value}
            log_child(cell.name, params, [scores.summary()])
        for path in files:
            parent.log_artifact(path)
