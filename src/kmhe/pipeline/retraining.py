"""The pipeline's stages on the data as they are now, apart from what DVC keeps track of."""

from contextlib import suppress
from pathlib import Path

from kmhe.errors import KmheError, warn
from kmhe.fitting.provenance import last_lab_time
from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.choose_stage import choose
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.held_out import HeldOut
from kmhe.pipeline.outputs import CHOSEN, Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.plant_data import has_tables
from kmhe.pipeline.train_stage import train
from kmhe.pipeline.training_key import is_trained_on, mark_trained_on, training_key
from kmhe.pipeline.vetting import LINEAR
from kmhe.storage.model_file import read_model, write_model
from kmhe.tracking.registry import champion_uri, load_registered

RETRAINING = Folders(work=Path("data/retrain"), models=Path("data/retrain/models"))
_MODELS = (LINEAR, "koopman", CHOSEN)


def make_candidate(params: Params) -> Path | None:
    """The model of all rows that the project has, with the linear model that it has to beat beside it.

    A model that has learned from these rows already is not trained again. If that is the champion, there is none.
    """
    make_data(params, RETRAINING, with_live=True)
    nothing_new = f"There is nothing new to learn from in {_name_sources(params)}, so nothing is trained."
    key = training_key(params, RETRAINING)
    for folders in (RETRAINING, Folders()):
        if is_trained_on(folders, key) and all(folders.model(name).exists() for name in _MODELS):
            print(f"{nothing_new} {folders.model(CHOSEN)} was made from the same rows and settings.")
            _take_over(folders, key)
            return RETRAINING.model(CHOSEN)
    if _champion_saw_the_newest_rows():
        print(f"{nothing_new} The champion was fitted on all but a few of the newest lab rows.")
        return None

    build_model(params, RETRAINING, LINEAR)
    train(params, RETRAINING, "koopman")
    build_model(params, RETRAINING, "koopman")
    choose(params, RETRAINING)
    return RETRAINING.model(CHOSEN)


def newest_test(params: Params | None, pipeline: Folders) -> HeldOut:
    """The newest lab rows that the project has. Usually they are those of the data as they are now.

    But if these have not changed since the pipeline ran, a retraining after it has had newer ones, as from other
    settings or from a live file that is gone.
    """
    written = [folders for folders in (pipeline, RETRAINING) if folders.record("test").exists()]
    last_written = max(written, key=lambda folders: folders.record("test").stat().st_mtime, default=pipeline)
    if params is None or (params.data.source == "tables" and not has_tables(params.data.tables)):
        warn(f"The project's data are not here, so the test uses {last_written.record('test')}.")
        return HeldOut.of(last_written)
    current = HeldOut.of_data(params, pipeline)
    if written != [pipeline, last_written] or HeldOut.of(pipeline).digest != current.digest:
        return current
    retrained = HeldOut.of(last_written)
    is_other_plant = retrained.record.columns != current.record.columns
    is_older = (last_lab_time(retrained.record) or 0) < (last_lab_time(current.record) or 0)
    return current if is_other_plant or is_older else retrained


def _name_sources(params: Params) -> str:
    own = "the simulated records" if params.data.source == "simulated" else params.data.tables.path
    sources = dict.fromkeys(filter(None, [own, params.live.table, params.live.labs]))
    return " or ".join(map(str, sources))


def _take_over(folders: Folders, key: str) -> None:
    if folders != RETRAINING:
        for name in _MODELS:
            write_model(read_model(folders.model(name)), RETRAINING.model(name))
        mark_trained_on(RETRAINING, key)


def _champion_saw_the_newest_rows() -> bool:
    """No candidate could then be compared with it."""
    held_out = HeldOut.of(RETRAINING)
    with suppress(KmheError):  # There is no champion, or MLflow is away.
        champion = load_registered(champion_uri())
        return held_out.fits(champion) and held_out.unseen([champion]) is None
    return False
