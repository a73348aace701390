"""Which endpoint is used, and whether its certificate is trusted. This is settled before a password is sent."""

import logging
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from kmhe.connect import credentials
from kmhe.connect.client import Refused
from kmhe.connect.link import Opcua
from kmhe.errors import KmheError

_POLICIES: dict[str, type[security_policies.SecurityPolicy]] = {  # the strongest first
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
}

log = logging.getLogger(__name__)


class Security:
    """Making one reads the files that link.yaml names, so that a fault in them shows at once."""

    def __init__(self, settings: Opcua, folder: Path) -> None:
        self.certificate_path, self._key_path = credentials.own_certificate_paths(settings, folder)
        self._settings = settings
        self._password = credentials.read_password(settings, "opcua")
        pinned = settings.server_certificate
        self._pinned = credentials.read_certificates(pinned, "opcua.server_certificate") if pinned else []
        self._authorities = credentials.read_certificates(settings.ca, "opcua.ca") if settings.ca else []
        if settings.is_encrypted:
            self._own_certificate()

    async def prepare(self, client: Client) -> bool:
        """Return whether the connection will be encrypted."""
        settings = self._settings
        if settings.username:
            client.set_user(settings.username)
            client.set_password(self._password or "")
        endpoints = await client.connect_and_get_server_endpoints()
        offers_plain = any(endpoint.SecurityMode == ua.MessageSecurityMode.None_ for endpoint in endpoints)
        if offers_plain and not settings.is_encrypted:
            return False
        policy, endpoint = self._choose(endpoints)
        offered = self._trusted_certificate(endpoint)
        uri, *own = self._own_certificate()
        client.application_uri = uri
        certificate, key, server = (uacrypto.CertProperties(content, "der") for content in (*own, offered))
        await client.set_security(policy, certificate, key, server_certificate=server)
        return True

    def _choose(
        self, endpoints: list[ua.EndpointDescription]
    ) -> tuple[type[security_policies.SecurityPolicy], ua.EndpointDescription]:
        names = [self._settings.policy] if self._settings.policy else list(_POLICIES)
        for name in names:
            for endpoint in endpoints:
                is_encrypted = endpoint.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
                if is_encrypted and endpoint.SecurityPolicyUri == _POLICIES[name].URI:
                    return _POLICIES[name], endpoint
        raise Refused(f"offers no encryption by {' or '.join(names)}. Switch that on at the server.")

    def _trusted_certificate(self, endpoint: ua.EndpointDescription) -> bytes:
        offered = uacrypto.x509_from_der(endpoint.ServerCertificate)
        if offered is None:
            raise Refused("offers no certificate.")
        fault = None
        if self._pinned and offered not in self._pinned:
            fault = "it is not the one in opcua.server_certificate"
        elif self._authorities:
            fault = credentials.find_fault(offered, self._authorities, self._settings.host)
        if fault:
            thumbprint = credentials.thumbprint(offered)
            raise Refused(f"has a certificate that is not trusted: {fault}. Its thumbprint is {thumbprint}.")
        return credentials.to_der(offered)

    def _own_certificate(self) -> tuple[str, bytes, bytes]:
        """Its application's URI, itself and its key. Unless link.yaml names one, it is made when it is first needed."""
        path = self.certificate_path
        if not (self._settings.certificate or path.exists()):
            credentials.make_certificate(path, self._key_path)
            log.warning("%s: is the service's new certificate. Have the OPC UA server trust it.", path)
        certificate = credentials.read_certificates(path, "opcua.certificate")[0]
        uri = credentials.application_uri(certificate)
        if uri is None:
            raise KmheError(f"opcua.certificate: {path} names no application URI. Make one with --make-certificate.")
        return uri, credentials.to_der(certificate), credentials.read_private_key(self._key_path, "opcua.key")
