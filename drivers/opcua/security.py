"""Loads an OPC UA link's password, key and certificates, and chooses which of the server's endpoints to use.

Everything is checked before the secure channel is opened, because a mismatch there would show only as a time-out.
"""

import codecs
import os
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from drivers.base import LinkError
from drivers.opcua import OpcUaLink

# At most this many bytes are read from a password, key or certificate file.
_MAX_FILE_BYTES = 1 << 16


@dataclass(frozen=True)
class Credentials:
    """What an encrypted connection needs.

    Attributes:
        server_certificate: The only certificate that is accepted from the server.
        application_uri: The name in the client's certificate. Servers require the client to use that same name.
    """

    certificate: x509.Certificate
    private_key: RSAPrivateKey = field(repr=False)
    server_certificate: x509.Certificate
    application_uri: str


def load_password(link: OpcUaLink, folder: Path) -> str | None:
    """Return the password, or None if the link has no login. A file saved by a Windows editor is accepted."""
    if link.password_file is None:
        return None
    content = _read_file("password_file", link.password_file, folder)
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = ""
    password = text.rstrip("\r\n")
    if not password or "\n" in password:
        raise LinkError(f"link.password_file: {link.password_file} must hold the password alone, on one line, in UTF-8")
    return password


def load_keys(link: OpcUaLink, folder: Path) -> Credentials | None:
    """Return the link's key and certificates, or None if it is not encrypted."""
    if not (link.certificate_file and link.private_key_file and link.server_certificate_file):
        return None
    own = _certificate("certificate_file", link.certificate_file, folder)
    server = _certificate("server_certificate_file", link.server_certificate_file, folder)
    key = _private_key(_read_file("private_key_file", link.private_key_file, folder))
    if key is None:
        raise LinkError(
            f"link.private_key_file: {link.private_key_file} must be an RSA key in PEM or DER form, with no passphrase"
        )
    if key.public_key() != own.public_key():
        raise LinkError(
            f"link.private_key_file: {link.private_key_file} is not the key of {link.certificate_file}; "
            "name the two files that were made together"
        )
    try:
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return Credentials(own, key, server, names.get_values_for_type(x509.UniformResourceIdentifier)[0])
    except (x509.ExtensionNotFound, IndexError):
        raise LinkError(
            f"link.certificate_file: {link.certificate_file} names no application; "
            "make it again with subjectAltName=URI:urn:wdpc:client"
        ) from None


def thumbprint(certificate: x509.Certificate) -> str:
    """Return the certificate's SHA-1 hash, in the form in which PLCs and their engineering tools show it."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def _read_file(key: str, name: str, folder: Path) -> bytes:
    """Return the content of the file that a key of the link names.

    A systemd credential with the same file name takes precedence, so that one configuration works both in the service
    and in a shell.
    """
    path = folder / name
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and os.path.isfile(Path(credentials, path.name)):
        path = Path(credentials, path.name)
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        with open(path, "rb", opener=lambda file, flags: os.open(file, flags | os.O_NONBLOCK)) as file:
            return file.read(_MAX_FILE_BYTES) or b""
    except (OSError, ValueError) as error:
        raise LinkError(
            f"link.{key}: cannot read {path}: {getattr(error, 'strerror', error)}. Let this user read it, "
            f"or give the service LoadCredential={path.name}:/path/to/the/file"
        ) from None


def _certificate(key: str, name: str, folder: Path) -> x509.Certificate:
    content = _read_file(key, name, folder)
    try:
        return (x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate)(content)
    except (ValueError, x509.InvalidVersion):
        raise LinkError(f"link.{key}: {name} is not a certificate; export one in PEM or DER form") from None


# The key is cached because validating it is slow, and a lost link reconnects several times a second.
@lru_cache(maxsize=1)
def _private_key(content: bytes) -> RSAPrivateKey | None:
    load = serialization.load_pem_private_key if b"-----BEGIN" in content else serialization.load_der_private_key
    try:
        key = load(content, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
    return key if isinstance(key, RSAPrivateKey) else None


# These are the accepted security policies, best first. The standard has withdrawn Basic128Rsa15 and Basic256.
POLICIES = {
    policy.URI: policy
    for policy in (
        security_policies.SecurityPolicyBasic256Sha256,
        security_policies.SecurityPolicyAes256Sha256RsaPss,
        security_policies.SecurityPolicyAes128Sha256RsaOaep,
    )
}
_PLAIN = [(security_policies.SecurityPolicyNone.URI, ua.MessageSecurityMode.None_)]
_SECURE = [
    (uri, mode) for mode in (ua.MessageSecurityMode.SignAndEncrypt, ua.MessageSecurityMode.Sign) for uri in POLICIES
]


def best_endpoint(endpoints: list[Any], *, secure: bool) -> Any:
    """Return the most secure acceptable endpoint (or the unsecured one if `secure` is false), or None."""
    offered = {(each.SecurityPolicyUri, each.SecurityMode): each for each in reversed(endpoints)}
    return next((offered[kind] for kind in (_SECURE if secure else _PLAIN) if kind in offered), None)


def choose_endpoint(endpoints: list[Any], link: OpcUaLink, keys: Credentials | None) -> Any:
    """Return the endpoint to use. Raise LinkError if the server's security, certificate or login does not fit."""
    endpoint = best_endpoint(endpoints, secure=bool(keys))
    if endpoint is None:
        offered = {f"{each.SecurityPolicyUri.rpartition('#')[2]} {each.SecurityMode.name}" for each in endpoints}
        remedy = (
            "enable Basic256Sha256, Aes128_Sha256_RsaOaep or Aes256_Sha256_RsaPss on it"
            if keys
            else "it needs encryption: set link.certificate_file, private_key_file and server_certificate_file"
        )
        offer = ", ".join(sorted(offered)).replace("None None_", "no security") or "nothing"
        raise LinkError(f"{link.endpoint}: the server offers only {offer}; {remedy}")
    # A server may append its issuers' certificates to its own, so only the start is compared.
    if keys and not (endpoint.ServerCertificate or b"").startswith(keys.server_certificate.public_bytes(Encoding.DER)):
        raise LinkError(
            f"{link.endpoint}: the server's certificate is not the pinned one in {link.server_certificate_file} "
            f"(thumbprint {thumbprint(keys.server_certificate)}). If the server's was renewed, export it again "
            "to link.server_certificate_file; if not, this is another machine"
        )
    logins = {policy.TokenType for policy in endpoint.UserIdentityTokens or ()}
    if logins and link.user is None and ua.UserTokenType.Anonymous not in logins:
        raise LinkError(f"{link.endpoint}: the server needs a login; set link.user and link.password_file")
    if link.user is not None and ua.UserTokenType.UserName not in logins:
        raise LinkError(f"{link.endpoint}: the server takes no user name; remove link.user and link.password_file")
    return endpoint
