"""Whom to believe about a station's address and certificate."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import unquote

from ocppj.security import certificates
from ocppj.transports.handshake import Address
from ocppj.transports.tls import Certificate

_WITH_PORT = re.compile(r"\[([^]]*)\](?::([0-9]{1,5}))?|([0-9.]*):([0-9]{1,5})").fullmatch
_CHAIN = re.compile(rf"\s*(?:{certificates.PEM.pattern}\s*)+").fullmatch


class Proxies:
    """The load balancers in front of a server. Only what they say in X-Forwarded-For is believed.

    Args:
        networks: Their addresses or networks, such as `["10.0.0.0/8"]`.
        certificate_header: The header in which they pass on the client certificate, as URL-encoded PEM. They must have
            verified that certificate, and must replace any such header that a client sends.

    Raises:
        TypeError: `networks` is one string.
        ValueError: A network or the header's name is not valid.
    """

    def __init__(self, networks: Iterable[str], *, certificate_header: str | None = None) -> None:
        if isinstance(networks, str):
            raise TypeError('networks takes a list, such as ["10.0.0.0/8"]')
        self._networks = tuple(ip_network(each) for each in networks)
        if certificate_header is not None and not re.fullmatch(r"[\w-]+", certificate_header, re.ASCII):
            raise ValueError("certificate_header is the name of a header, such as x-client-certificate")
        self._certificate_header = certificate_header and certificate_header.lower()

    def __repr__(self) -> str:
        return f"Proxies({[str(each) for each in self._networks]}, certificate_header={self._certificate_header!r})"

    def _include(self, peer: Address | None) -> bool:
        address = _parse(peer[0].partition("%")[0]) if peer else None
        return address is not None and any(address in network for network in self._networks)

    def _client(self, peer: Address | None, headers: Mapping[str, str]) -> Address | None:
        """Each proxy appends the address that it saw, so anything left of the first stranger may be made up."""
        if not self._include(peer):
            return None
        client = peer
        for entry in reversed(headers.get("x-forwarded-for", "").split(",")):
            match = _WITH_PORT(entry.strip())
            address = _parse((match[1] or match[3] or "") if match else entry.strip())
            if address is None:
                break
            client = (str(address), int(match[2] or match[4] or 0) if match else 0)
            if not self._include(client):
                break
        return client

    def _certificate(self, headers: Mapping[str, str]) -> Certificate | None:
        """Raises ValueError if the header holds something else, or came twice."""
        value = unquote(headers.get(self._certificate_header, "")) if self._certificate_header else ""
        if not value:
            return None
        with suppress(ValueError):
            if _CHAIN(value):
                return certificates.from_pem(value)
        raise ValueError(f"the proxy's header {self._certificate_header} is not a URL-encoded PEM certificate")


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(text)
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        return None if address.scope_id else address.ipv4_mapped or address  # a scope can be any text
    return address
