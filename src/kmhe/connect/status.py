"""What the page, /health and /metrics say."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from kmhe.connect.board import Board
from kmhe.connect.outbox import Estimate
from kmhe.connect.recorder import REASONS
from kmhe.connect.timescale import DATES
from kmhe.online.instruments.errors import InstrumentError
from kmhe.report.wording import format_error, format_share
from kmhe.tables.journal import GOOD

_HARMLESS_FAULTS = ("model",)  # the last one goes on


def health(board: Board) -> dict[str, Any]:
    """The service is healthy while it does its work. What the estimates are worth is for their quality to say."""
    faults = dict(board.faults)
    problems = [f"{key}: {fault}" for key, fault in faults.items() if key not in _HARMLESS_FAULTS]
    for protocol in board.link.protocols:
        if not board.is_connected.get(protocol) and protocol not in faults:
            problems.append(f"{protocol}: is not connected.")
    if not (board.is_working or problems):
        problems.append("The service is starting, or is busy.")
    if board.outbox and board.outbox.latest and board.is_stale:
        problems.append("No new row has come for a while, so the estimates are stale.")
    warnings = [f"{key}: {faults[key]}" for key in _HARMLESS_FAULTS if key in faults]
    return {"status": "failing" if problems else "ok", "problems": problems, "warnings": [*board.alarms, *warnings]}


def page_data(board: Board) -> dict[str, Any]:
    served = board.served
    now = time.monotonic()
    tags = []
    for name, tag in board.link.read.items():
        reading = board.readings.get(name)
        quality = "absent" if f"read.{name}" in board.faults else reading.quality if reading else "no reading"
        value, age = (_finite(reading.value), now - reading.arrived) if reading else (None, None)
        tags.append({"name": name, "address": tag.address, "value": value, "quality": quality, "age": age})
    return {
        "model": served.version if served else None,
        "dry_run": board.is_dry_run,
        "health": health(board),
        "tags": tags,
        "instruments": [_instrument(each) for each in board.instruments],
        "notes": [{"time": DATES.to_json(round(unix)), "text": text} for unix, text in reversed(list(board.notes))],
        **_estimates(board),
    }


def _instrument(instrument: InstrumentError) -> dict[str, Any]:
    return {
        "name": instrument.name,
        "status": instrument.status,
        "error": format_error(instrument.error, instrument.std),
        "share": format_share(instrument),
    }


def _estimates(board: Board) -> dict[str, Any]:
    """Times are Unix seconds if `dated`."""
    served = board.served
    rows = board.outbox.recent() if board.outbox else []
    latest = _latest(board)
    if not (served and latest):
        return {"states": []}
    rate = served.timescale.per_second
    states = []
    for state, name in enumerate(served.model.columns.states):
        values, stds = np.array([row.value_and_std(name) for row in rows]).T
        low, high = served.model.interval(values, stds, state)
        results = [one for one in list(board.lab_results) if one.name == name and one.time >= rows[0].time]
        states.append(
            {
                "name": name,
                "is_written": name in board.link.write,
                "values": [_finite(value) for value in values.tolist()],
                "margins": [_finite(margin) for margin in ((high - low) / 2).tolist()],
                "centres": [_finite(centre) for centre in ((high + low) / 2).tolist()],
                "labs": [[result.time / (rate or 1), result.value, result.limit] for result in results],
            }
        )
    return {
        "states": states,
        "dated": rate is not None,
        "times": [row.time / (rate or 1) for row in rows],
        "qualities": [row.quality for row in rows],
        "status": latest.status,
        "quality": latest.quality,
    }


def _latest(board: Board) -> Estimate | None:
    latest = board.outbox.latest if board.outbox else None
    return latest.as_stale() if latest and board.is_stale else latest


def _finite(number: float) -> float | None:
    return float(f"{number:.7g}") if math.isfinite(number) else None


class Metrics:
    """A collector for Prometheus."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board = self._board
        counts = board.counts
        now = time.monotonic()
        protocols = board.link.protocols
        readings = dict(board.readings)
        yield GaugeMetricFamily("kmhe_healthy", "Whether /health says ok.", health(board)["status"] == "ok")
        yield GaugeMetricFamily("kmhe_alarm", "Whether an alarm stands.", bool(board.alarms))
        yield CounterMetricFamily("kmhe_readings", "Readings put in the journal.", counts["readings"])
        yield CounterMetricFamily("kmhe_lab_results", "Lab results put in the journal.", counts["labs"])
        yield CounterMetricFamily("kmhe_rows", "Rows estimated.", counts["rows"])
        yield _counter("set_aside", "Readings not used.", "reason", {reason: counts[reason] for reason in REASONS})
        for name, text in (("published", "Rows published."), ("connections", "Connections made.")):
            yield _counter(name, text, "protocol", {one: counts[f"{name}:{one}"] for one in protocols})
        yield from board.delays.collect()
        is_up = {protocol: board.is_connected.get(protocol, False) for protocol in protocols}
        yield _gauge("connected", "Whether the connection stands.", "protocol", is_up)
        ages = {name: now - reading.arrived for name, reading in readings.items()}
        yield _gauge("tag_age_seconds", "Since the last reading came.", "tag", ages)
        are_good = {name: reading.quality == GOOD for name, reading in readings.items()}
        yield _gauge("tag_good", "Whether the last reading was good.", "tag", are_good)
        if board.served:
            yield _gauge("model_info", "The model in service.", "version", {board.served.version: 1})
        if latest := _latest(board):
            yield GaugeMetricFamily("kmhe_row_age_seconds", "Since the last row.", now - board.row_moment)
            yield GaugeMetricFamily("kmhe_estimate_good", "Whether its quality is good.", latest.quality == GOOD)
            numbers = {name: latest.value_and_std(name) for name in latest.states}
            yield _gauge("estimate", "The latest estimate.", "state", {name: x for name, (x, _) in numbers.items()})
            yield _gauge("estimate_std", "Its std.", "state", {name: std for name, (_, std) in numbers.items()})


def _counter(name: str, text: str, label: str, values: dict[str, int]) -> Metric:
    family = CounterMetricFamily(f"kmhe_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _gauge(name: str, text: str, label: str, values: dict[Any, Any]) -> Metric:
    family = GaugeMetricFamily(f"kmhe_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
