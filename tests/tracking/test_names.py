"""Several projects on one MLflow store."""

from pathlib import Path

import pytest
import tank

import kmhe
from kmhe.storage.model_file import fingerprint
from kmhe.tracking import naming, registry
from kmhe.tracking.runs import tracked_run
from kmhe.tracking.store import connect


def enter_project(name):
    Path("params.yaml").write_text(f"name: {name}" if name else "version: 1")


def test_projects_keep_their_own_champions_and_runs():
    for seed, name in enumerate(["Kläranlage-2", None]):
        enter_project(name)
        assert registry.champion_version() is None
        with tracked_run("train", params={}, tags={}):
            registry.make_champion(registry.register_model(tank.fitted(seed)), "A test.")
        # While no other model has the name, `kmhe` is the project's own.
        assert fingerprint(registry.load_registered("models:/kmhe@champion")) == fingerprint(tank.fitted(seed))
    enter_project("Kläranlage-2")
    for seed, name in enumerate(["Kläranlage-2", "kmhe"]):
        assert fingerprint(registry.load_registered(f"models:/{name}@champion")) == fingerprint(tank.fitted(seed))
        assert len(connect().search_runs([connect().get_experiment_by_name(name).experiment_id])) == 1


def test_another_file_of_settings_has_its_own_name_or_else_the_projects(monkeypatch):
    monkeypatch.setattr(naming, "_chosen_name", None)
    enter_project("ours")
    for text, expected in (("name: other", "other"), ("version: 1", "ours")):
        Path("other.yaml").write_text(text)
        naming.use_name_of("other.yaml")
        assert naming.project_name() == expected


@pytest.mark.parametrize("name", ["\"x' or '1\"", "a/b", "a@b", "[a]", "n" * 61])
def test_a_name_that_would_need_quoting_is_refused(name):
    enter_project(name)
    with pytest.raises(kmhe.KmheError, match="params.yaml: name: .* cannot name a project"):
        registry.champion_version()
