"""`kmhe connect` on one core, with 500 tags at 10 readings a second each: its delay, processor time and memory.

    python -m benchmarks.connect [--protocol mqtt|opcua] [--readings 1000000] [--period 0.1]

The model uses all the tags. The service measures the delay from a row's close until the server has taken its estimate.
This script measures a longer one from outside, which includes the readings' way to the service. The server and this
script share the other core. It needs Linux, and the servers of the tests.
"""

import argparse
import json
import os
import re
import socket
import struct
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.signal import lfilter

import kmhe
from tests import links

TAGS = [f"tag{number}" for number in range(500)]
SENSOR_COUNT = 40  # as the bioreactor has; the others are inputs
INTERVAL = 0.1  # seconds between a tag's readings
WAIT = 2.0
LIMITS = ("0.02", "0.03", "0.04", "0.05", "0.1")  # of the buckets in /metrics
WARM_UP = 5.0  # seconds whose delays do not count

Send = Callable[[float, np.ndarray], None]


def simulate(rows: int, period: float, seed: int) -> pd.DataFrame:
    """A linear plant with eight states, each of which every tag sees a little of."""
    rng = np.random.default_rng(seed)
    states = lfilter([0.3], [1, -0.95], rng.normal(size=(rows, 8)), axis=0)
    readings = states @ np.random.default_rng(0).normal(size=(8, len(TAGS))) + 0.3 * rng.normal(size=(rows, len(TAGS)))
    times = pd.date_range("2026-01-01", periods=rows, freq=pd.Timedelta(seconds=period))
    return pd.DataFrame(readings, columns=TAGS).assign(time=times, x=states[:, 0])


class Arrivals(list):
    """Takes the place of a list of messages, and keeps when each came."""

    def append(self, message: object) -> None:
        super().append((time.time(), message))


@contextmanager
def mosquitto(folder: Path) -> Iterator[tuple[dict, Send, Callable[[], dict[float, float]]]]:
    """Yield the link's keys, a way to send a scan, and one to get each row's arrival by its time."""
    with ExitStack() as stack:
        broker = links.Broker(folder)
        stack.callback(broker.stop)
        peer = links.Peer(broker.port)
        stack.callback(peer.stop)
        peer.messages = Arrivals()
        # paho would need most of a core to publish this much, so the packets are made here (MQTT 3.1.1, section 3).
        sender = stack.enter_context(socket.create_connection(("127.0.0.1", broker.port)))
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sender.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01s")
        threading.Thread(target=lambda: all(iter(lambda: sender.recv(65536), b"")), daemon=True).start()

        def send(unix: float, values: np.ndarray) -> None:
            stamp = links.iso(pd.Timestamp(round(1000 * unix), unit="ms"))
            packets = []
            for number, (tag, value) in enumerate(zip(TAGS, values.tolist(), strict=True), 1):
                body = struct.pack(">H", len(tag)) + tag.encode() + struct.pack(">H", number)
                body += f'{{"time": "{stamp}", "value": {value}}}'.encode()
                packets.append(bytes([0x32, len(body)]) + body)  # at QoS 1
            sender.sendall(b"".join(packets))

        def arrivals() -> dict[float, float]:
            return {pd.Timestamp(json.loads(one.payload)["time"]).timestamp(): came for came, one in peer.messages}

        keys = {"mqtt": {"port": broker.port}, "read": {tag: tag for tag in TAGS}, "write": {"x": "soft/x"}}
        yield keys, send, arrivals


@contextmanager
def node_opcua(folder: Path) -> Iterator[tuple[dict, Send, Callable[[], dict[float, float]]]]:
    links.make_certificate(folder, "plant")
    plant = links.Plant(folder)
    plant.writes = Arrivals()
    try:
        for tag in TAGS:
            plant.order("add", tag=tag)
        plant.order("add", tag="x", writable=True)
        plant.order("start")

        def send(unix: float, values: np.ndarray) -> None:
            readings = [[tag, value, round(1000 * unix)] for tag, value in zip(TAGS, values.tolist(), strict=True)]
            plant.order("set", readings=readings)

        def arrivals() -> dict[float, float]:
            return {write["time"] / 1000: came for came, write in reversed(plant.writes)}

        address = "nsu=urn:test:tags;s={}".format
        keys = {"opcua": {"url": plant.url}, "read": {tag: address(tag) for tag in TAGS}, "write": {"x": address("x")}}
        yield keys, send, arrivals
    finally:
        plant.stop()


def measure(protocol: str, scan_count: int, period: float, folder: Path) -> None:
    roles = {"sensors": TAGS[:SENSOR_COUNT], "inputs": TAGS[SENSOR_COUNT:], "states": ["x"]}
    model = kmhe.fit(simulate(1000, period, 1), **roles, method="linear", horizon=1, grid="clock")
    model.save(folder / "plant.kmhe")
    scans = simulate(scan_count, INTERVAL, 2)[TAGS].to_numpy()
    own_core, service_core = sorted(os.sched_getaffinity(0))[:2]
    os.sched_setaffinity(0, {own_core})
    with {"mqtt": mosquitto, "opcua": node_opcua}[protocol](folder) as (keys, send, arrivals):
        service = links.Service(folder, model="plant.kmhe", wait=f"{WAIT}s", **keys)
        os.sched_setaffinity(0, {service_core})
        service.start(waits=False)
        os.sched_setaffinity(0, {own_core})
        try:
            service.wait_until_connected()
            process = psutil.Process(service.process.pid)
            start = np.ceil(time.time()) + 1
            used_before = sum(process.cpu_times()[:2])
            megabytes = []
            for number, values in enumerate(scans):
                unix = start + number * INTERVAL
                time.sleep(max(unix - time.time(), 0))
                send(unix, values)
                megabytes.append(process.memory_info().rss / 1e6)
            share = (sum(process.cpu_times()[:2]) - used_before) / (time.time() - start)
            time.sleep(WAIT + 2)
            metrics = service.get("/metrics")[1]
            taken = service.metric("readings_total")
            rows = {
                unix: came for unix, came in arrivals().items() if start + WARM_UP <= unix <= start + number * INTERVAL
            }
        finally:
            service.stop()
    delays = [1000 * (came - unix - WAIT) for unix, came in rows.items()]
    print(f"{protocol}, a row every {period:g} s: {taken:,.0f} of {scans.size:,} readings taken, {share:.0%} of a core")
    print(
        "from outside, {:,} rows, ms: median {:.0f}, 99th percentile {:.0f}, most {:.0f}".format(
            len(rows), *np.percentile(delays, [50, 99, 100])
        )
    )
    print(
        "most memory in each fifth, MB:",
        ", ".join(f"{part.max():.0f}" for part in np.array_split(np.array(megabytes), 5)),
    )
    counts = dict(re.findall(r'delay_seconds_bucket\{le="(.+)"\} (.+)', metrics))
    shares = [f"{float(counts[limit]) / float(counts['+Inf']):.2%} in {1000 * float(limit):.0f} ms" for limit in LIMITS]
    print("from the row's close until the server's answer:", ", ".join(shares))
    print(service.log.partition("\n")[2], end="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--protocol", choices=("mqtt", "opcua"), default="mqtt")
    parser.add_argument("--readings", type=int, default=1_000_000)
    parser.add_argument("--period", type=float, default=INTERVAL, help="the model's, in seconds")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(arguments.protocol, arguments.readings // len(TAGS), arguments.period, Path(folder))


if __name__ == "__main__":
    main()
