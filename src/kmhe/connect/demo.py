"""`kmhe demo`: the simulated bioreactor as an OPC UA server on loopback, with the service on it."""

import asyncio
import datetime as dt
import itertools
import json
import logging
import socket
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from asyncua import Server, ua

from kmhe.api import fit
from kmhe.connect.command import run
from kmhe.errors import KmheError, notes_hidden
from kmhe.files import write_text
from kmhe.mbr.columns import COLUMNS, SAMPLES_PER_DAY
from kmhe.mbr.simulation import simulate

_NAMESPACE = "urn:kmhe:demo"
_STATES = ("S_S_2", "S_ND_3", "X_S_4", "X_BA_4")  # no sensor measures any of them alone
_STEP = 0.5  # seconds for each sample of 15 minutes
_TRAINING_DAYS = 28
_RUNNING_DAYS = 56  # after which the plant starts over
_LAB_ROWS = 24  # between samples
_LAB_DELAY = 8  # rows
_NOISE = 0.01


def run_demo(folder: Path | None) -> None:
    """Until it is interrupted. The folder gets the model, link.yaml and the journal."""
    if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise KmheError(f"{folder}: is not empty. Name a new folder.")
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(TemporaryDirectory(prefix="kmhe-demo-")))
        print(f"Simulating {_TRAINING_DAYS} days of the plant, and fitting a model to them.", flush=True)
        history = simulate("dry", _TRAINING_DAYS * SAMPLES_PER_DAY, 0, _NOISE, None).table()
        with notes_hidden():
            model = fit(
                history, inputs=COLUMNS.inputs, sensors=COLUMNS.sensors, states=_STATES, method="linear", horizon=3
            )
        model.save(folder / "plant.kmhe")
        url = _start_plant(simulate("dry", _RUNNING_DAYS * SAMPLES_PER_DAY, 1, _NOISE, None).table())
        write_text(folder / "link.yaml", _link_text(url))
        print(f"The plant is at {url}, and a day passes in {_STEP * SAMPLES_PER_DAY:g} s. Ctrl-C stops it.")
        print(f"Its link file is {folder / 'link.yaml'}.", flush=True)
        run(folder / "link.yaml")


def _link_text(url: str) -> str:
    def tags(names: tuple[str, ...], prefix: str, indent: int) -> list[str]:
        return [f"{' ' * indent}{name}: {json.dumps(f'nsu={_NAMESPACE};s={prefix}{name}')}" for name in names]

    lines = [
        "version: 1",
        "model: plant.kmhe",
        "folder: live",
        "wait: 200ms",
        f"period: {_STEP}s  # the model's times were plain numbers",
        f"opcua: {{url: {json.dumps(url)}}}",
        "read:",
        *tags(COLUMNS.measured, "", 2),
        "write:",
        *tags((*_STATES, "status", "heartbeat"), "soft.", 2),
        "labs:",
        f"  age: {_LAB_DELAY * _STEP}s",
        "  read:",
        *tags(_STATES, "lab.", 4),
    ]
    return "\n".join(lines) + "\n"


def _start_plant(table: pd.DataFrame) -> str:
    """Return the server's address once it listens."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        url = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
    is_ready = threading.Event()
    thread = threading.Thread(target=asyncio.run, args=(_serve_plant(table, url, is_ready),), daemon=True)
    thread.start()
    while not is_ready.wait(_STEP):
        if not thread.is_alive():
            raise KmheError(f"The plant's server could not start at {url}. Try again.")
    return url


async def _serve_plant(table: pd.DataFrame, url: str, is_ready: threading.Event) -> None:
    server = Server()
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    namespace = await server.register_namespace(_NAMESPACE)
    plant = await server.nodes.objects.add_folder(namespace, "Plant")
    first_values: dict[str, object] = dict.fromkeys([*COLUMNS.measured, *(f"lab.{name}" for name in _STATES)], 0.0)
    first_values |= {f"soft.{name}": 0.0 for name in _STATES} | {"soft.status": "", "soft.heartbeat": 0}
    nodes = {}
    for name, value in first_values.items():
        nodes[name] = await plant.add_variable(f"ns={namespace};s={name}", f"{namespace}:{name}", value)
        await nodes[name].set_writable(name.startswith("soft."))

    async def show(values: pd.Series, prefix: str, unix: float) -> None:
        date = ua.DateTime.fromtimestamp(unix, dt.UTC)
        for name, value in values.items():
            await nodes[f"{prefix}{name}"].write_value(ua.DataValue(ua.Variant(float(value)), SourceTimestamp=date))

    start = time.time()
    await show(table.iloc[0][list(COLUMNS.measured)], "", start)
    async with server:
        is_ready.set()
        for step in itertools.count(1):
            unix = start + step * _STEP
            await asyncio.sleep(unix - time.time())
            await show(table.iloc[step % len(table)][list(COLUMNS.measured)], "", unix)
            if step % _LAB_ROWS == _LAB_DELAY + _LAB_ROWS // 4:
                await show(table.iloc[(step - _LAB_DELAY) % len(table)][list(_STATES)], "lab.", unix)
