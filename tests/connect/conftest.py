import signal

import links
import numpy as np
import pandas as pd
import pytest
import tank

from kmhe.cli import main


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """The servers' is `plant`, which `ca` has signed. Nobody trusts `other`."""
    folder = tmp_path_factory.mktemp("certificates")
    links.make_certificate(folder, "ca")
    links.make_certificate(folder, "plant", signer="ca")
    links.make_certificate(folder, "other")
    return folder


@pytest.fixture
def stopping():
    """Whatever is passed through it is stopped after the test."""
    things = []
    yield lambda thing: things.append(thing) or thing
    for thing in reversed(things):
        thing.stop(signal.SIGKILL) if isinstance(thing, links.Service) else thing.stop()


@pytest.fixture
def model_path(tmp_path):
    tank.model().save(tmp_path / "plant.kmhe")
    return tmp_path / "plant.kmhe"


@pytest.fixture
def broker(tmp_path, stopping):
    return stopping(links.Broker(tmp_path))


@pytest.fixture
def peer(broker, stopping):
    return stopping(links.Peer(broker.port))


@pytest.fixture
def mqtt_service(tmp_path, broker, model_path, stopping):
    def make(**keys):
        usual = {
            "model": "plant.kmhe",
            "mqtt": {"host": "127.0.0.1", "port": broker.port},
            "read": {name: f"plant/{name}" for name in links.SIGNALS},
            "write": {"NH4": "soft/NH4"},
        }
        return stopping(links.Service(tmp_path, **usual | keys))

    return make


@pytest.fixture
def estimate(tmp_path, model_path):
    """What `kmhe estimate` makes of a frame or a folder."""

    def run(table, *flags):
        if isinstance(table, pd.DataFrame):
            table.to_csv(tmp_path / "table.csv", index=False)
            table = tmp_path / "table.csv"
        assert main(["estimate", *map(str, (model_path, table, "--out", tmp_path / "out.csv", *flags))]) == 0
        return pd.read_csv(tmp_path / "out.csv")

    return run


@pytest.fixture
def assert_replays(estimate):
    """That `kmhe estimate` on a service's folder gives the rows that it has logged. The last may still be open."""

    def check(folder, logged, *flags):
        replayed = estimate(folder, *flags)
        assert len(logged) and len(replayed) >= len(logged)
        replayed = replayed[: len(logged)]
        times = [pd.to_datetime(frame["time"], format="ISO8601", utc=True) for frame in (logged, replayed)]
        assert (times[0] - times[1]).abs().max() < pd.Timedelta("1ms")
        assert list(logged["status"]) == list(replayed["status"])
        numbers = ["NH4", "NO3", "NH4_std", "NO3_std"]
        np.testing.assert_allclose(logged[numbers], replayed[numbers], rtol=1e-7)

    return check
