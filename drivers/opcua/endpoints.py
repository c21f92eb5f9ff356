"""Holds what a server offers against what the configuration asks for. A mismatch would else show as a time-out."""

from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography.hazmat.primitives.serialization import Encoding

from drivers.base import LinkError
from drivers.opcua.identity import Keys, thumbprint
from drivers.opcua.settings import OpcUaLink

# Best first. The policies that the standard has withdrawn, Basic128Rsa15 and Basic256, are left out.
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
    offered = {(each.SecurityPolicyUri, each.SecurityMode): each for each in reversed(endpoints)}
    return next((offered[kind] for kind in (_SECURE if secure else _PLAIN) if kind in offered), None)


def choose_endpoint(endpoints: list[Any], link: OpcUaLink, keys: Keys | None) -> Any:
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
    # A server may send its issuers' certificates after its own.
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
