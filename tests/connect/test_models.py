"""A new model takes over with no restart."""

import signal

import numpy as np
import tank

import kmhe
from kmhe.tracking.registry import make_champion, register_model

RECORD = tank.record(60, seed=5)


def test_it_follows_the_champion_and_goes_on_without_the_registry(mqtt_service, peer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    make_champion(register_model(tank.fitted(0)), "the first")
    service = mqtt_service(model="models:/kmhe@champion").start()
    peer.send_rows(RECORD[:20])
    service.wait_for_rows(20)
    make_champion(register_model(tank.fitted(1)), "a better one")
    service.wait(lambda: service.metric('model_info{version="models:/kmhe/2"') == 1)
    peer.send_rows(RECORD[20:40])
    service.wait_for_rows(40)

    (tmp_path / "mlflow.db").rename(tmp_path / "away.db")
    service.wait(lambda: "Going on with" in service.get("/health")[1])
    assert service.get("/health")[0] == 200
    service.stop(signal.SIGKILL)
    service.start()
    peer.send_rows(RECORD[40:])
    service.wait_for_rows(60)
    expected = [*tank.model(0).estimate(RECORD)["NH4"][:20], *tank.model(1).estimate(RECORD)["NH4"][20:]]
    np.testing.assert_allclose(service.logged()["NH4"], expected, rtol=1e-9)


def test_a_new_model_that_needs_another_tag_is_refused(mqtt_service, peer, model_path, estimate):
    expected = estimate(RECORD)
    service = mqtt_service().start()
    history = tank.record(600).rename(columns={"pH": "redox"})
    kmhe.fit(history, inputs=["air"], sensors=["DO", "redox"], states=["NH4"], method="linear", horizon=3).save(
        model_path
    )
    service.wait(lambda: "redox" in service.get("/health")[1])
    peer.send_rows(RECORD)
    service.wait_for_rows(60)
    np.testing.assert_allclose(service.logged()["NH4"], expected["NH4"], rtol=1e-9)
