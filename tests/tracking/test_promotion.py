"""Who becomes champion, on a tank's table that the data stage has split."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tank

import kmhe
from kmhe.mhe.condensing import CondensedWindows
from kmhe.model import parts_of
from kmhe.online.provenance import Provenance
from kmhe.pipeline import promotion
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.held_out import HeldOut
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.register_stage import register
from kmhe.pipeline.vetting import objection
from kmhe.storage.model_file import fingerprint, write_model
from kmhe.tracking import registry
from kmhe.tracking.registry import CHAMPION, champion_version, roll_back, use_version
from kmhe.tracking.store import connect

TABLE = tank.record(600, 0)  # the test record is its last 90 rows


@pytest.fixture(autouse=True)
def records(folder):
    TABLE.to_parquet("plant.parquet")
    tables = {"path": "plant.parquet", **tank.ROLES}
    make_data(Params.model_validate({"data": {"source": "tables", "tables": tables}}), Folders())


def fitted(offset=0.0, rows=510, **roles):
    """A model that learnt from the first rows, whose lab reads too high by `offset`."""
    frame = TABLE[:rows].assign(NH4=TABLE["NH4"] + offset)
    return parts_of(kmhe.fit(frame, **tank.ROLES | roles, method="linear", horizon=2))


def learned(model):
    return model.with_details(method="koopman")


def amplified(model, factor):
    lift, problem = (replace(part, reconstruction=factor * part.reconstruction) for part in (model.lift, model.problem))
    return learned(replace(model, lift=lift, windows=CondensedWindows(problem)))


def promote(model):
    return promotion.promote(model, Folders()).text


def is_champion(model):
    return fingerprint(registry.load_registered(CHAMPION)) == fingerprint(model)


def test_only_a_better_model_is_promoted_and_rollback_walks_back():
    worst, poor, good = fitted(0.4), fitted(0.2), fitted(0, sensors=["pH", "DO"], states=["NO3", "NH4"])
    assert "as there was none" in promote(worst)
    assert promote(poor).startswith("Version 2 replaces version 1: ARMSE")
    assert promote(good) == connect().get_model_version("kmhe", "3").tags["decision"] and champion_version() == "3"
    assert promote(poor).startswith("Version 2 does not replace version 3")
    assert "already" in promote(good) and champion_version() == "3"

    assert roll_back() == "2"
    assert "was rolled back" in promote(good) and champion_version() == "2"
    assert roll_back() == "1"
    with pytest.raises(kmhe.KmheError, match="replaced no other"):
        roll_back()
    with pytest.raises(kmhe.KmheError, match="models:/kmhe/9: is not in the registry"):
        roll_back("9")
    assert roll_back("3") == "3" and is_champion(good)


def test_a_version_that_is_chosen_by_hand_stays_and_rollback_undoes_it():
    good, poor = fitted(), fitted(0.2)
    promote(good)
    promote(poor)
    assert use_version("2") == champion_version() == "2"
    assert "by hand" in promote(good) and champion_version() == "2"
    assert roll_back() == "1" and is_champion(good)


def test_models_of_different_states_are_not_compared():
    other = fitted(states=["NO3"])
    with pytest.raises(kmhe.KmheError, match="candidate's columns or period differ"):
        promote(other)
    with pytest.raises(kmhe.KmheError, match="columns or period differ"):
        promote(parts_of(kmhe.fit(TABLE[::2], **tank.ROLES, method="linear", horizon=2)))
    assert roll_back(registry.register_model(other)) == "1"
    assert "flows use 2" in promote(fitted()) and champion_version() == "1"


def test_only_rows_that_neither_model_saw_decide():
    promote(fitted(0.2))
    assert "it was fitted on the rows of" in promote(fitted(rows=600, sensors=["pH", "DO"]))
    silent = fitted(0.01).with_details(provenance=Provenance())
    assert "does not say whether it was fitted" in promote(silent) and champion_version() == "1"
    assert "on 40 lab rows" in promote(fitted(rows=560)) and champion_version() == "4"
    roll_back("2")
    assert "the champion was fitted on the rows" in promote(fitted()) and champion_version() == "2"


def test_what_makes_a_model_unfit():
    write_model(fitted(0.1), Folders().model("linear"))
    held_out, good = HeldOut.of(Folders()), learned(fitted())
    assert objection(good, held_out) is None and objection(good, None) is None
    assert "unstable" in objection(amplified(good, 200), held_out)
    assert "no better than the linear model" in objection(learned(fitted(0.1)), held_out)
    assert objection(learned(fitted(0.11)), held_out, slack=0.25) is None

    assert "no better than the mean" in objection(amplified(good, -1), held_out)
    validation = good.details.validation
    for changes, fault in ({"armse": np.nan}, "unstable"), ({"rmse": validation.rmse_of_mean}, "than the mean"):
        assert fault in objection(good.with_details(validation=replace(validation, **changes)), None)


def test_composite_samples_are_compared_with_the_mean_estimate_over_their_span():
    TABLE.assign(NH4=TABLE["NH4"].rolling(16).mean()).to_parquet("plant.parquet")
    tables = {"path": "plant.parquet", "composite": {"NH4": "4h"}, "lab_values": "real", **tank.ROLES}
    make_data(Params.model_validate({"data": {"source": "tables", "tables": tables}}), Folders())
    held_out, model = HeldOut.of(Folders()), fitted(sensors=["pH", "DO"], states=["NO3", "NH4"])
    assert held_out.score(model, held_out.unseen([])).armse < 0.1


def test_a_diverged_model_is_not_the_first_champion(capsys):
    write_model(amplified(fitted(), 200), Folders().model("chosen"))
    register(Folders(), "chosen")
    said = capsys.readouterr().err
    assert "not made champion: it is unstable" in said and "no champion" in said and champion_version() is None

    write_model(fitted(), Folders().model("linear"))
    register(Folders(), "chosen")
    assert is_champion(fitted()) and Path("mlruns/receipts/register").exists()
