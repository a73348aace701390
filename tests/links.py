"""Real servers on loopback, a network that can fail, and `kmhe connect` as a process."""

import datetime as dt
import getpass
import ipaddress
import json
import os
import queue
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

import paho.mqtt.client as paho
import pandas as pd
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

SERVERS = Path(__file__).parent / "connect" / "servers"
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
PASSWORD = "open sesame"
SIGNALS = ["air", "DO", "pH"]


def need(is_there, reason):
    if not is_there:
        (pytest.fail if os.environ.get("KMHE_NEEDS_SERVERS") else pytest.skip)(reason)


def wait_until(condition, seconds=60, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"It did not happen in {seconds} s. {explain()}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def make_certificate(folder, name, signer=None):
    """NAME.pem and NAME.key, for 127.0.0.1. `signer` names another in the folder. One named "ca" can sign."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    issuer, issuer_key = subject, key
    if signer:
        issuer = x509.load_pem_x509_certificate((folder / f"{signer}.pem").read_bytes()).subject
        issuer_key = serialization.load_pem_private_key((folder / f"{signer}.key").read_bytes(), None)
    now = dt.datetime.now(dt.UTC)
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
    builder = builder.not_valid_before(now - dt.timedelta(1)).not_valid_after(now + dt.timedelta(30))
    for extension in (
        x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:test:{name}"), address]),
        x509.BasicConstraints(name == "ca", None),
        x509.KeyUsage(True, True, True, True, False, True, True, False, False),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()),
    ):
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(builder.sign(issuer_key, hashes.SHA256()).public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


class Broker:
    """Mosquitto. Its `port` is open to all. With `certificates`, its `tls_port` needs a password and allows plant/#."""

    def __init__(self, folder, certificates=None):
        need(MOSQUITTO, "Mosquitto is not installed. On Debian: apt-get install mosquitto")
        self.port = free_port()
        self.tls_port = free_port()
        self._settings = folder / "mosquitto.conf"
        lines = [f"user {getpass.getuser()}", "per_listener_settings true", "max_queued_messages 100000"]
        lines += ["persistence true", f"persistence_location {folder}/", "set_tcp_nodelay true"]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        if certificates:
            (folder / "passwords").touch(0o600)
            subprocess.run(["mosquitto_passwd", "-b", folder / "passwords", "kmhe", PASSWORD], check=True)
            (folder / "acl").write_text("user kmhe\ntopic readwrite plant/#\n")
            lines += [f"listener {self.tls_port} 127.0.0.1", f"password_file {folder}/passwords"]
            lines += [f"acl_file {folder}/acl", f"certfile {certificates}/plant.pem"]
            lines += [f"keyfile {certificates}/plant.key"]
        self._settings.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._settings], stderr=subprocess.DEVNULL)
        wait_until(lambda: is_listening(self.port))

    def stop(self, how=signal.SIGTERM):
        self._process.send_signal(how)
        self._process.wait()


class Peer:
    """Another client of the broker. It publishes readings, and keeps what comes to soft/# and plant/soft/#."""

    def __init__(self, port):
        self.messages = []
        is_subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, "peer", clean_session=False)
        client.reconnect_delay_set(0.1, 0.1)
        client.max_inflight_messages_set(0)
        client.on_connect = lambda *_: client.subscribe([("soft/#", 1), ("plant/soft/#", 1)])
        client.on_subscribe = lambda *_: is_subscribed.set()
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        assert is_subscribed.wait(30)

    def send(self, topic, payload, retain=False):
        wait_until(self._client.is_connected)
        text = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(topic, text, qos=1, retain=retain).wait_for_publish(30)

    def send_rows(self, frame, names=SIGNALS):
        for row in frame.to_dict("records"):
            for name in names:
                if not pd.isna(row[name]):
                    self.send(f"plant/{name}", {"time": iso(row["time"]), "value": row[name]})

    def got(self, topic="soft/NH4"):
        return [json.loads(message.payload) for message in self.messages if message.topic == topic]

    def stop(self):
        self._client.disconnect()
        self._client.loop_stop()


class Plant:
    """node-opcua. Tags can be added before `order("start")`."""

    def __init__(self, certificates, port=None, shifted=False):
        need(
            shutil.which("node") and (SERVERS / "node_modules").exists(),
            "node-opcua is not installed. With Node 20: npm ci --ignore-scripts --prefix tests/connect/servers",
        )
        self.port = port or free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.writes = []
        self._answers = queue.Queue()
        command = ["node", SERVERS / "plant.js", str(self.port), certificates, *(["shifted"] if shifted else [])]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self._process.stdout:
            if line.startswith("@"):
                message = json.loads(line[1:])
                (self._answers.put if "done" in message else self.writes.append)(message)
        self._answers.put(None)

    def order(self, name, **details):
        print(json.dumps({"do": name, **details}), file=self._process.stdin, flush=True)
        assert self._answers.get(timeout=120), "The server has ended."

    def written(self, tag):
        return [write for write in self.writes if write["tag"] == tag]

    def stop(self):
        self._process.kill()
        self._process.wait()


class Network:
    """It relays a port. Its `state` is "sound", "cut", "stalled" (bytes wait) or "deaf" (bytes are lost)."""

    def __init__(self, server_port):
        self.state = "sound"
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, args=(server_port,), daemon=True).start()

    def _accept(self, server_port):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                far = socket.socket()
                if self.state == "cut" or far.connect_ex(("127.0.0.1", server_port)):
                    near.close()
                    far.close()
                    continue
                threading.Thread(target=self._relay, args=(near, far), daemon=True).start()

    def _relay(self, near, far):
        with near, far, suppress(OSError):
            while self.state != "cut":
                for end in select.select([near, far], [], [], 0.01)[0]:
                    if self.state == "stalled":
                        time.sleep(0.01)
                    elif not (content := end.recv(65536)):
                        return
                    elif self.state == "sound":
                        (far if end is near else near).sendall(content)

    def stop(self):
        self.state = "cut"
        self._listener.close()


class Service:
    """`kmhe connect` on a link file with these keys."""

    def __init__(self, folder, **keys):
        self.folder = folder / "live"
        self.link = folder / "link.yaml"
        self.port = free_port()
        self.process = None
        self._log = folder / "service.log"
        keys = {"folder": "live", "wait": "200ms", "page": {"port": self.port}} | keys
        self.link.write_text(json.dumps({key: value for key, value in keys.items() if value is not None}))

    @property
    def log(self):
        return self._log.read_text()

    def start(self, *flags, waits=True):
        with self._log.open("a") as log:
            command = [sys.executable, "-m", "kmhe", "connect", self.link, *flags]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        if waits:
            self.wait_until_connected()
        return self

    def run(self, *flags):
        command = [sys.executable, "-m", "kmhe", "connect", self.link, *flags]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)

    def get(self, path, **headers):
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}{path}", headers=headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, start):
        """The least of the metrics that begin so, or −1."""
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(f"kmhe_{start}")]
        return min((float(line.rpartition(" ")[2]) for line in lines), default=-1)

    def wait(self, condition, seconds=60):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_until(holds, seconds, lambda: self.log)

    def wait_until_connected(self):
        self.wait(lambda: self.metric("connected") == 1, 120)

    def wait_for_rows(self, count):
        self.wait(lambda: len(self.logged()) >= count)

    def journalled_labs(self):
        return self.logged(".", "labs*")

    def logged(self, part="estimates", pattern="*.csv"):
        frames = []
        for path in sorted((self.folder / part).glob(pattern)):
            with suppress(pd.errors.EmptyDataError):  # A file is empty for a moment after it is made.
                frames.append(pd.read_csv(path))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(how)
            self.process.wait(60)
        return self.process and self.process.returncode


def iso(when):
    return pd.Timestamp(when).tz_localize(None).isoformat() + "Z"


def milliseconds(when):
    return pd.Timestamp(when).value // 10**6
