"""The MQTT client. It speaks version 5, since only that says when the broker refuses a message."""

import datetime as dt
import ssl
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from kmhe.connect.board import Board
from kmhe.connect.client import Broken, Checked, Client, Refused
from kmhe.connect.credentials import read_certificates, read_password, to_der
from kmhe.connect.events import Delivery, Failed, Inbox, Interrupted, Reading
from kmhe.connect.lab_file import plant_zone
from kmhe.connect.link import Mqtt
from kmhe.connect.mqtt.payloads import PayloadReader, to_payload
from kmhe.connect.mqtt.pump import Pump
from kmhe.connect.outbox import Estimate
from kmhe.connect.settings import CONNECT
from kmhe.connect.timescale import DATES
from kmhe.errors import KmheError
from kmhe.tables.journal import BAD
from kmhe.tables.zones import parse_zone

_CONNECT = -1  # in the place of a packet's id
_PROBE_TOPIC = "kmhe/probe"  # it is only unsubscribed from, which any broker answers and nobody sees
_PASSING_REFUSALS = (0x80, 0x88, 0x89, 0x97, 0x9F)  # unspecified, unavailable, busy, and over a quota or rate
_OFFLINE = {"time": None, "value": BAD, "status": "offline"}


class _Answers:
    """The broker's answers in one connection, by the ids of the packets that asked."""

    def __init__(self) -> None:
        self._by_number: dict[int, Any] = {}
        self._end: str | None = None  # why the connection has ended
        self._has_changed = threading.Condition()

    def add(self, number: int, answer: Any) -> None:
        with self._has_changed:
            self._by_number[number] = answer
            self._has_changed.notify_all()

    def end(self, reason: object) -> None:
        with self._has_changed:
            self._end = str(reason)
            self._has_changed.notify_all()

    def wait_for(self, numbers: Sequence[int | None]) -> list[Any]:
        """None is the id of a packet that could not be sent."""

        def have_come() -> bool:
            return all(number in self._by_number for number in numbers)

        with self._has_changed:
            self._has_changed.wait_for(lambda: have_come() or self._end or None in numbers, CONNECT.timeout)
            if have_come():
                return [self._by_number.pop(number) for number in numbers if number is not None]
        raise Broken(f"has closed the connection ({self._end})." if self._end else "does not answer.")


class MqttClient(Client):
    """
    Args:
        identity: Names the session in which the broker queues messages. With None there is no lasting one.
    """

    protocol = "mqtt"

    def __init__(self, board: Board, inbox: Inbox, identity: str | None) -> None:
        link = board.link
        assert link.mqtt
        self.server = f"{link.mqtt.host}:{link.mqtt.used_port}"
        self._settings = link.mqtt
        self._board = board
        self._inbox = inbox
        self._client_id = (link.mqtt.client_id or f"kmhe{identity}") if identity else ""
        self._topics = link.writes_to("mqtt") if identity else {}
        self._password = read_password(link.mqtt, "mqtt")
        self._tls = _tls_context(link.mqtt) if link.mqtt.is_encrypted else None
        self._reader = PayloadReader(link, link.mqtt, parse_zone(plant_zone(link, board.served)) or dt.UTC)
        self._paho: paho.Client | None = None
        self._answers = _Answers()
        self._is_subscribed = False
        self._unwanted: set[str] = set()  # topics that the session remembers from an earlier link.yaml

    def open(self) -> None:
        self._answers = _Answers()
        self._is_subscribed = False
        self._paho = client = self._make_client()
        self._pump = Pump(client)
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = CONNECT.session_expiry if self._client_id else 0
        properties.ReceiveMaximum = CONNECT.max_unacknowledged
        properties.MaximumPacketSize = CONNECT.max_packet_bytes
        settings = self._settings
        try:
            client.connect(
                settings.host, settings.used_port, 15, clean_start=not self._client_id, properties=properties
            )
        except ssl.SSLCertVerificationError as error:
            raise Refused(f"has a certificate that is not trusted ({error.verify_message}). Check mqtt.ca.") from None
        except (OSError, UnicodeError) as error:
            raise Broken(f"cannot be reached ({getattr(error, 'strerror', None) or error}).") from None
        self._pump.start()
        (reason,) = self._answers.wait_for([_CONNECT])
        if reason.is_failure:
            failure = Broken if reason.value in _PASSING_REFUSALS else Refused
            raise failure(f"refused the connection ({reason}). Check the user and password, and that it has MQTT 5.")
        self._subscribe(client)

    def close(self, is_broken: bool) -> None:
        client = self._paho
        if client is None:
            return
        if not is_broken:
            with suppress(Broken):
                self._publish({"status": to_payload(**_OFFLINE)})  # a clean exit sends no will
                client.disconnect()
        self._paho = None
        self._pump.stop(0 if is_broken else CONNECT.stall)
        self._answers.end("by the service")

    def probe(self) -> None:
        self._answers.wait_for([self._connected.unsubscribe(_PROBE_TOPIC)[1]])

    def tend(self) -> None:
        while self._unwanted:
            self._answers.wait_for([self._connected.unsubscribe(self._unwanted.pop())[1]])

    def write_estimate(self, estimate: Estimate, is_newest: bool) -> bool:
        when = self._time_of(estimate)
        payloads = {"status": self._status_payload(estimate)}
        assert self._board.served
        for name, value in estimate.outputs(self._board.served.model).items():
            if name in self._topics:
                spread = {"std": estimate.value_and_std(name)[1]} if name in estimate.states else {}
                payloads[name] = to_payload(time=when, value=value, **spread, status=estimate.status)
        return self._publish(payloads)

    def show_again(self, estimate: Estimate) -> None:
        self._publish({"status": self._status_payload(estimate)})

    def write_heartbeat(self, count: int) -> None:
        self._publish({"heartbeat": to_payload(time=DATES.to_json(time.time()), value=count)})

    def write_alarm(self, text: str) -> None:
        self._publish({"alarm": to_payload(time=DATES.to_json(time.time()), value=bool(text), status=text or "ok")})

    def check(self) -> list[Checked]:
        self.open()
        link = self._board.link
        tags = link.reads_from("mqtt")
        found: dict[str, Reading] = {}
        deadline = time.monotonic() + CONNECT.check_seconds
        while len(found) < len(tags) and time.monotonic() < deadline:
            for event in self._inbox.take(CONNECT.idle_interval):
                if isinstance(event, Delivery):
                    found |= {reading.name: reading for reading in event.readings}
        lines = []
        for name, tag in tags.items():
            key = link.key_of(name)
            if key in self._board.faults:
                lines.append(Checked(key, tag.address, fault=self._board.faults[key]))
            elif reading := found.get(name):
                fault = reading.fault and f"Its message {reading.fault}."
                value = "" if fault else f"{reading.value:g} ({reading.quality})"
                lines.append(Checked(key, tag.address, "" if fault else "number", "read", value, fault))
            else:
                lines.append(
                    Checked(key, tag.address, found=f"no message in {CONNECT.check_seconds:g} s", is_tried=False)
                )
        untried = "nothing was published"
        return lines + [
            Checked(f"write.{name}", topic, "JSON", found=untried, is_tried=False)
            for name, topic in link.writes_to("mqtt").items()
        ]

    @property
    def _connected(self) -> paho.Client:
        if self._paho is None:
            raise Broken("is not connected.")
        return self._paho

    def _make_client(self) -> paho.Client:
        """A new one for each connection, so that no message of the last is sent again behind newer ones."""
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=paho.MQTTv5,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = CONNECT.timeout
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if "status" in self._topics:
            client.will_set(self._topics["status"], to_payload(**_OFFLINE), qos=1)
        answers = self._answers
        client.on_connect = lambda _, __, flags, reason, ___: self._on_connect(flags, reason)
        client.on_disconnect = lambda _, __, ___, reason, ____: answers.end(reason)
        client.on_publish = client.on_unsubscribe = lambda _, __, number, reason, ___: answers.add(number, reason)
        client.on_subscribe = lambda _, __, number, reasons, ___: self._on_subscribe(number, reasons)
        client.on_message = self._on_message
        return client

    def _on_connect(self, flags: paho.ConnectFlags, reason: ReasonCode) -> None:
        if not (reason.is_failure or flags.session_present):
            self._inbox.put(Interrupted("mqtt"))
        self._answers.add(_CONNECT, reason)

    def _on_subscribe(self, number: int, reasons: list[ReasonCode]) -> None:
        self._is_subscribed = True  # what the broker had queued has come before
        self._answers.add(number, reasons)

    def _on_message(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        self._pump.message_count += 1
        try:
            topic = message.topic
            routes = self._reader.routes.get(topic)
            if routes is None:
                self._unwanted.add(topic)
            is_fresh = self._is_subscribed and not message.retain
            readings = self._reader.read(routes, message.payload, is_fresh, message.retain) if routes else []
            acknowledge = partial(client.ack, message.mid, message.qos) if message.qos else None
            self._inbox.put(Delivery(readings, time.monotonic(), acknowledge))
        except Exception as error:  # or else the pump would end without a word
            self._inbox.put(Failed(error))

    def _subscribe(self, client: paho.Client) -> None:
        topics = list(self._reader.routes)
        options = SubscribeOptions(qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        for start in range(0, len(topics), CONNECT.nodes_per_request):
            some = topics[start : start + CONNECT.nodes_per_request]
            (reasons,) = self._answers.wait_for([client.subscribe([(topic, options) for topic in some])[1]])
            for topic, reason in zip(some, reasons, strict=True):
                for route in self._reader.routes[topic]:
                    fault = f"The broker refuses to send {topic} ({reason})." if reason.is_failure else None
                    self._board.report(self._board.link.key_of(route.name), fault)

    def _publish(self, payloads: dict[str, str]) -> bool:
        """Those that have a topic. Return whether the broker took any, or there was none."""
        names = [name for name in payloads if name in self._topics]
        numbers = [self._connected.publish(self._topics[name], payloads[name], qos=1).mid for name in names]
        reasons = self._answers.wait_for(numbers)
        for name, reason in zip(names, reasons, strict=True):
            fault = f"The broker refuses messages to {self._topics[name]} ({reason})." if reason.is_failure else None
            self._board.report(f"write.{name}", fault)
        return not reasons or not all(reason.is_failure for reason in reasons)

    def _time_of(self, estimate: Estimate) -> str | float:
        assert self._board.served is not None
        return self._board.served.timescale.to_json(estimate.time)

    def _status_payload(self, estimate: Estimate) -> str:
        return to_payload(time=self._time_of(estimate), value=estimate.quality, status=estimate.status)


def _tls_context(settings: Mqtt) -> ssl.SSLContext:
    trusted = b""
    for key, path in (("mqtt.ca", settings.ca), ("mqtt.server_certificate", settings.server_certificate)):
        if path:
            trusted += b"".join(map(to_der, read_certificates(path, key)))
    context = ssl.create_default_context(cadata=trusted or None)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # so that a certificate that is no root can be trusted
    if settings.server_certificate:
        context.check_hostname = False  # it is that very certificate, whatever its names
    if settings.certificate:
        try:
            context.load_cert_chain(settings.certificate, settings.key, password="")
        except OSError:
            raise KmheError("mqtt.certificate: give a PEM file and its matching key, with no password.") from None
    return context
