"""Passwords and certificates: reading them, checking the server's, and making the client's own."""

import datetime as dt
import ipaddress
import os
import socket
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from kmhe.connect.link import Server
from kmhe.errors import KmheError
from kmhe.files import atomic_path

_VALID_DAYS = 20 * 365  # a link that is left running must not stop after a year
_KEY_BITS = 2048  # the size that every OPC UA security policy takes


def read_password(server: Server, section: str) -> str | None:
    """No message holds the password, nor what may be one that was put under the wrong key."""
    if server.password_env:
        if server.password_env not in os.environ:
            raise KmheError(f"{section}.password_env: the environment has no variable of that name. Set it.")
        return os.environ[server.password_env]
    if server.password_file:
        try:
            return server.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", "it is not UTF-8")
            raise KmheError(f"{section}.password_file: cannot be read ({reason}).") from None
    return None


def read_certificates(path: Path, key: str) -> list[x509.Certificate]:
    """From a file in PEM or DER, whatever its name. `key` is where link.yaml names it."""
    content = _read(path, key)
    try:
        if b"-----BEGIN" in content:
            return x509.load_pem_x509_certificates(content)
        return [x509.load_der_x509_certificate(content)]
    except ValueError:
        raise KmheError(f"{key}: {path} is no certificate in PEM or DER.") from None


def read_private_key(path: Path, key: str) -> bytes:
    """As DER."""
    content = _read(path, key)
    load = serialization.load_pem_private_key if b"-----BEGIN" in content else serialization.load_der_private_key
    try:
        private_key = load(content, None)
    except (ValueError, TypeError):
        raise KmheError(f"{key}: {path} is no private key in PEM or DER, or has a password.") from None
    return private_key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _read(path: Path, key: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise KmheError(f"{key}: {path} cannot be read ({error.strerror}).") from None


def to_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, by which OPC UA servers list certificates."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def application_uri(certificate: x509.Certificate) -> str | None:
    return next(iter(_alternative_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)), None)


def find_fault(certificate: x509.Certificate, authorities: list[x509.Certificate], host: str) -> str | None:
    """Why a server's certificate is not to be trusted for this host. One of the `authorities` must have signed it."""
    if not any(_has_signed(authority, certificate) for authority in authorities):
        return "it was not signed by the CA"
    if not _is_current(certificate):
        return "it has expired, or is not valid yet"
    names = _alternative_names(certificate)
    try:
        is_for_host = ipaddress.ip_address(host) in names.get_values_for_type(x509.IPAddress)
    except ValueError:
        is_for_host = host.lower() in map(str.lower, names.get_values_for_type(x509.DNSName))
    return None if is_for_host else f"it was not issued for {host}"


def _has_signed(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return _is_current(authority)


def _is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= dt.datetime.now(dt.UTC) <= certificate.not_valid_after_utc


def _alternative_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def own_certificate_paths(server: Server, folder: Path) -> tuple[Path, Path]:
    """The client's certificate and its key."""
    return server.certificate or folder / "state" / "client.pem", server.key or folder / "state" / "client.key"


def make_certificate(certificate_path: Path, key_path: Path) -> None:
    """A self-signed one for an OPC UA client. A key that exists is used, and only its owner can read a new one."""
    from asyncua.crypto.cert_gen import generate_self_signed_app_certificate

    if not key_path.exists():
        new_key = rsa.generate_private_key(65537, _KEY_BITS)
        with atomic_path(key_path) as scratch:
            scratch.touch(0o600)
            encoding = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
            scratch.write_bytes(new_key.private_bytes(*encoding))
    key = serialization.load_der_private_key(read_private_key(key_path, "key"), None)
    if not isinstance(key, rsa.RSAPrivateKey):
        raise KmheError(f"key: {key_path} is no RSA key, which OPC UA needs. Move it away.")
    host = socket.gethostname()
    names = [x509.UniformResourceIdentifier(f"urn:{host}:kmhe"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    certificate = generate_self_signed_app_certificate(key, "kmhe", {}, names, uses, _VALID_DAYS)
    with atomic_path(certificate_path) as scratch:
        scratch.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
