"""link.yaml, typed. A key that a file leaves out takes the value written here, which never changes."""

import ipaddress
import math
import os
import re
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from kmhe.connect.settings import CONNECT
from kmhe.errors import KmheError
from kmhe.storage.sections import Section, parse_sections
from kmhe.storage.settings_file import read_settings_file
from kmhe.tables.options import parse_shift
from kmhe.tables.spelling import Spelling
from kmhe.tables.zones import parse_zone

VERSION = 1
Protocol = Literal["mqtt", "opcua"]

NODE_ID = re.compile(r"nsu=(?P<uri>[^;]+);(?P<identifier>i=\d{1,9}|s=.+|g=[0-9a-fA-F-]{36}|b=[\w+/=]+)")
_SIZE = re.compile(r"(?i)(\d+\.?\d*) ?([kmgt])b")
_MIN_SIZE = 100_000
_base_folder: ContextVar[Path] = ContextVar("base_folder")  # that of the file which is being read


def _to_seconds(given: object) -> float:
    try:
        seconds, _ = parse_shift(str(given))
    except KmheError:
        seconds = math.nan
    if not 0 <= seconds < 1e9:
        raise ValueError("give a length of time, such as 500ms, 2s or 15min")
    return seconds


def _to_bytes(given: object) -> int:
    match = _SIZE.fullmatch(str(given).strip())
    size = float(match[1]) * 1000 ** ("kmgt".index(match[2].lower()) + 1) if match else 0
    if not _MIN_SIZE <= size < 1e18:
        raise ValueError("give a size of 100kB or more, such as 500MB or 2GB")
    return int(size)


def _from_base_folder(path: Path) -> Path:
    if "\0" in str(path):
        raise ValueError("is no path")
    return _base_folder.get() / os.path.expanduser(path)  # noqa: PTH111 - the method raises for an unknown user


def _check_zone(zone: str) -> str:
    if parse_zone(zone) is None:
        raise ValueError("give a time zone such as America/Chicago, UTC or +02:00")
    return zone


def _check_name(name: str) -> str:
    """A journal is read as any table, so a name must come back from a cell as it went in."""
    if not name.isprintable() or name != name.strip() or Spelling().is_missing(name):
        raise ValueError("a table cannot hold this name. Choose another")
    return name


Seconds = Annotated[float, BeforeValidator(_to_seconds)]
File = Annotated[Path, AfterValidator(_from_base_folder)]
Name = Annotated[str, AfterValidator(_check_name)]
Text = Annotated[str, Field(min_length=1)]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Server(Section):
    """What both protocols take."""

    username: Text | None = None
    password_env: Text | None = None
    password_file: File | None = None
    ca: File | None = None  # that has signed the server's certificate
    server_certificate: File | None = None  # pinned
    certificate: File | None = None  # the client's own
    key: File | None = None
    insecure: StrictBool = False

    @model_validator(mode="before")
    @classmethod
    def _has_no_password(cls, given: Any) -> Any:
        if not isinstance(given, dict):  # it is not quoted, since an address may hold a password
            raise ValueError("give its keys, as in mqtt: {host: NAME} or opcua: {url: ADDRESS}")
        if "password" in given:
            raise ValueError("a password does not belong in this file. Use password_env or password_file")
        return given

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("has a password but no username")
        if bool(self.certificate) != bool(self.key):
            raise ValueError("give certificate and key together")
        if self.ca and self.server_certificate:
            raise ValueError("give ca or server_certificate, not both")
        return self

    @property
    def checks_server(self) -> bool:
        return bool(self.ca or self.server_certificate)

    def _refuse_plain_text(self, host: str, is_safe: bool, keys: str) -> None:
        if not (is_safe or self.insecure or is_loopback(host)):
            raise ValueError(
                f"{host} is not this machine, so the link needs encryption and a check of the server's certificate. "
                f"Give {keys}. To do without, write insecure: true"
            )


class Fields(Section):
    """Where a JSON message has its parts. A dot reaches into an object, as in data.temperature."""

    value: Text = "value"
    time: Text = "time"
    quality: Text = "quality"


class Mqtt(Server):
    host: Text = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    tls: StrictBool = False  # with the system's own list of CAs, unless another is given
    client_id: Text | None = None
    fields: Fields = Fields()
    good: tuple[str | bool, ...] | None = None  # the marks of good quality

    @property
    def is_encrypted(self) -> bool:
        return self.tls or self.checks_server or self.certificate is not None

    @property
    def used_port(self) -> int:
        return self.port or (8883 if self.is_encrypted else 1883)

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        if re.search(r"[@/\s]", self.host):
            raise ValueError("host takes a name or an IP address, and nothing else")
        self._refuse_plain_text(self.host, self.is_encrypted, "ca, server_certificate or tls: true")
        return self


class Opcua(Server):
    url: str
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] | None = None

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def is_encrypted(self) -> bool:
        return self.checks_server or self.certificate is not None or self.policy is not None

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        if "@" in self.url:
            raise ValueError("url must hold no user or password. Use username, and password_env or password_file")
        parts = urlsplit(self.url)
        if parts.scheme != "opc.tcp" or not parts.hostname or not parts.port:
            raise ValueError("url must be like opc.tcp://plc.example:4840")
        self._refuse_plain_text(self.host, self.checks_server, "server_certificate or ca")
        return self


class Tag(Section):
    """A topic or a node id. A topic can have fields of its own."""

    address: Text = Field(alias="topic")
    value: Text | None = None
    time: Text | None = None
    quality: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"topic": given}


class Labs(Section):
    read: dict[Name, Tag] = {}
    file: File | None = None
    age: Seconds = 0.0  # of the sample, when its result appears on a tag


class Page(Section):
    host: Text = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] | None = None  # by default the usual one, or any if that is taken


class Link(Section):
    version: Literal[1] = 1
    model: Text | None = None
    folder: File
    wait: Seconds = 2.0
    mqtt: Mqtt | None = None
    opcua: Opcua | None = None
    read: Annotated[dict[Name, Tag], Field(min_length=1, max_length=CONNECT.max_tags)]
    write: dict[str, Text] = {}
    labs: Labs = Labs()
    on_change: tuple[str, ...] | None = None  # by default all of OPC UA's tags, and no topic
    period: Annotated[Seconds, Field(gt=0)] | None = None  # of a model whose times were plain numbers
    zone: Annotated[str, AfterValidator(_check_zone)] | None = None
    stale_after: Annotated[Seconds, Field(gt=0)] | None = None
    max_size: Annotated[int, BeforeValidator(_to_bytes)] = 10**9
    page: Page = Page()

    def protocol_of(self, address: str) -> Protocol:
        if self.mqtt and self.opcua:
            return "opcua" if address.startswith(("nsu=", "ns=")) else "mqtt"
        return "opcua" if self.opcua else "mqtt"

    @property
    def source(self) -> Protocol:
        """The protocol of the readings."""
        return self.protocol_of(next(iter(self.read.values())).address)

    @property
    def protocols(self) -> list[Protocol]:
        """Those that are in use."""
        protocols: list[Protocol] = ["opcua", "mqtt"]
        return [protocol for protocol in protocols if self.reads_from(protocol) or self.writes_to(protocol)]

    def reads_from(self, protocol: Protocol) -> dict[str, Tag]:
        """The signals and lab results that come by that protocol."""
        tags = self.read | self.labs.read
        return {name: tag for name, tag in tags.items() if self.protocol_of(tag.address) == protocol}

    def key_of(self, name: str) -> str:
        """Where the file names a tag that is read."""
        return f"read.{name}" if name in self.read else f"labs.read.{name}"

    def writes_to(self, protocol: Protocol) -> dict[str, str]:
        return {name: address for name, address in self.write.items() if self.protocol_of(address) == protocol}

    @property
    def changing_tags(self) -> tuple[str, ...]:
        """Those that report only changes."""
        if self.on_change is not None:
            return self.on_change
        return tuple(self.read) if self.source == "opcua" else ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.mqtt or self.opcua):
            raise ValueError("needs a section mqtt or opcua, which says where the plant is")
        read = {self.key_of(name): tag for name, tag in (self.labs.read | self.read).items()}
        for key, tag in read.items():
            self._check_address(key, tag.address)
            if self.protocol_of(tag.address) == "opcua" and (tag.value or tag.time or tag.quality):
                raise ValueError(f"{key}: a node has no fields. Give its id alone")
        users = {tag.address: key for key, tag in read.items()}
        for name, address in self.write.items():
            key = f"write.{name}"
            self._check_address(key, address)
            if users.setdefault(address, key) != key:
                raise ValueError(f"{key}: has the same address as {users[address]}. Give it one of its own")
        for name, tag in self.read.items():
            if self.protocol_of(tag.address) != self.source:
                raise ValueError(f"read.{name}: all readings must come by one protocol")
            if name in self.labs.read:
                raise ValueError(f"labs.read.{name}: is under read too. Remove one")
        for name in self.on_change or ():
            if name not in self.read:
                raise ValueError(f"on_change: {name!r} is not under read")
        return self

    def _check_address(self, key: str, address: str) -> None:
        if self.protocol_of(address) == "opcua":
            if not NODE_ID.fullmatch(address):
                raise ValueError(
                    f"{key}: give a node id with its namespace's URI, such as nsu=urn:plant;s=Flow. "
                    "A namespace's number can change"
                )
        elif re.search("[+#]", address) or not address.isprintable() or len(address.encode()) > 1000:
            raise ValueError(f"{key}: give one topic, with no + or #")


def load_link(path: Path) -> Link:
    """Paths in the file count from its folder."""
    values = read_settings_file(
        path,
        if_absent="Check its path.",
        if_empty="must hold keys such as folder, mqtt and read. See docs/reference/link-file.md.",
    )
    _base_folder.set(path.parent)
    link = parse_sections(Link, VERSION, values, path)
    if link.model and not is_registered(link.model):
        return link.model_copy(update={"model": str(_from_base_folder(Path(link.model.replace("\0", ""))))})
    return link


def is_registered(model: str) -> bool:
    return model.startswith("models:/")
