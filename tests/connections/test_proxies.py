"""A load balancer in front: whose word counts for a station's address and certificate."""

import re
import shutil
import ssl
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote

import pytest
from cryptography import x509
from hypothesis import given
from hypothesis import strategies as st

from ocppj import Admission, security
from ocppj.security import certificates
from tests.connections.admitting import noting, profile_3
from tests.support.logs import warnings
from tests.support.network import charger, free_port, port_of, refusal, serving, until_it_listens
from tests.support.parties import ask, call, open_csms
from tests.support.pki import Pki
from tests.support.places import ROOT
from tests.support.processes import process

HEADER = "x-client-certificate"
NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return Pki(tmp_path_factory.mktemp("pki"))


def pem_of(path):
    return certificates.PEM.search(path.read_text())[0] + "\n"


async def handshake_with(host, headers, networks=("127.0.0.0/8",)):
    handshakes = []
    csms = noting(handshakes, proxies=security.Proxies(networks, certificate_header="X-Client-Certificate"))
    async with serving(csms, host) as url, charger(url, additional_headers=headers) as socket:
        await ask(socket, call("a", "Heartbeat"))
        assert csms.connections["CP1"].client == handshakes[0].client
    return handshakes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forwarded", "client"),
    [
        (["192.0.2.1"], ("192.0.2.1", 0)),
        (["192.0.2.66, 192.0.2.1, 127.0.0.9"], ("192.0.2.1", 0)),
        (["192.0.2.66", "192.0.2.1:4711", "::ffff:127.0.0.9"], ("192.0.2.1", 4711)),
        (["[2001:db8::1]:4711"], ("2001:db8::1", 4711)),
        (["2001:db8::1"], ("2001:db8::1", 0)),
        (["127.0.0.8, 127.0.0.9"], ("127.0.0.8", 0)),
        (["192.0.2.66, unknown, 127.0.0.9"], ("127.0.0.9", 0)),
        (["fe80::1%any text, 127.0.0.9"], ("127.0.0.9", 0)),
    ],
)
async def test_the_client_is_the_last_address_that_is_not_a_proxy(host, forwarded, client):
    assert (await handshake_with(host, [("X-Forwarded-For", each) for each in forwarded])).client == client


async def test_the_headers_count_only_from_a_proxy(host, pki):
    pem = pem_of(pki.station(serial="SN+1", operator="Op, é"))
    headers = {"X-Forwarded-For": "192.0.2.1", HEADER: quote(pem)}
    certificate = (await handshake_with(host, headers)).certificate
    assert certificate == security.Certificate("SN+1", "Op, é", ssl.PEM_cert_to_DER_cert(pem))
    stranger = await handshake_with(host, headers, ["127.0.0.2"])
    assert (stranger.client[0], stranger.certificate) == ("127.0.0.1", None)
    bare = await handshake_with(host, {})
    assert (bare.client[0], bare.certificate) == ("127.0.0.1", None)


async def test_a_header_that_is_garbled_or_repeated_is_no_certificate_and_the_log_says_so(pki, caplog):
    good = quote(pem_of(pki.station()))
    csms = open_csms(authenticate=profile_3, proxies=security.Proxies(["127.0.0.0/8"], certificate_header=HEADER))
    async with serving(csms) as url:
        for values in (["(null)"], [good[:200] + good[260:]], [good, good]):
            headers = [("X-Forwarded-For", "192.0.2.1"), *((HEADER, value) for value in values)]
            assert (await refusal(url, additional_headers=headers)).status_code == 401
    ending = "is not a URL-encoded PEM certificate (client 192.0.2.1)"
    assert [record.getMessage().endswith(ending) for record in warnings(caplog)] == [True] * 3


async def test_a_proxys_own_certificate_is_not_the_stations(pki):
    csms = open_csms(authenticate=profile_3, proxies=security.Proxies(["127.0.0.0/8"], certificate_header=HEADER))
    async with serving(csms, tls=pki.server_tls(mutual=True)) as url:
        assert (await refusal(url, ssl=pki.client_tls(pki.station()))).status_code == 401


@given(st.data())
def test_a_damaged_certificate_is_a_value_error_or_has_the_names_that_cryptography_reads(pki, data):
    if not hasattr(pki, "der"):
        pki.der = ssl.PEM_cert_to_DER_cert(pem_of(pki.station()))
    der = bytearray(pki.der)
    der[data.draw(st.integers(0, 300))] = data.draw(st.integers(0, 255))
    with suppress(ValueError, x509.InvalidVersion, TypeError, Warning):
        ours = certificates.from_pem(ssl.DER_cert_to_PEM_cert(der))
        names = x509.load_der_x509_certificate(bytes(der)).subject.get_attributes_for_oid(x509.OID_COMMON_NAME)
        assert ours.common_name == (names[0].value if len(names) == 1 else None)


def test_mistakes():
    with pytest.raises(TypeError, match="a list"):
        security.Proxies("10.0.0.0/8")
    with pytest.raises(ValueError, match="10.0.0.0/33"):
        security.Proxies(["10.0.0.0/33"])
    with pytest.raises(ValueError, match="name of a header"):
        security.Proxies([], certificate_header="a b")


@asynccontextmanager
async def nginx(pki, upstream, folder):
    """With the configuration that the manual shows."""
    port, certificate = free_port(), pki.issue()
    (server,) = re.findall(r"(?s)```nginx\n(.*?)```", (ROOT / "docs" / "proxy.md").read_text())
    for old, new in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "10.0.0.5:9000": f"127.0.0.1:{port_of(upstream)}",
        "csms.pem": certificate,
        "csms.key": certificate,
        "stations-ca.pem": pki.file,
    }.items():
        assert old in server
        server = server.replace(old, str(new))
    folders = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {folders} {server} }}"
    )
    async with process(NGINX, "-p", folder, "-c", folder / "nginx.conf", "-e", folder / "errors"):
        await until_it_listens(port)
        yield f"wss://127.0.0.1:{port}/ocpp"


@pytest.mark.skipif(NGINX is None, reason="nginx is not installed")
async def test_profile_3_through_nginx(host, pki, tmp_path):
    clients = []

    async def authenticate(handshake):
        clients.append(handshake.client[0])
        await profile_3(handshake)
        return Admission()

    csms = open_csms(authenticate=authenticate, proxies=security.Proxies(["127.0.0.1"], certificate_header=HEADER))
    forged = {"X-Forwarded-For": "192.0.2.66", HEADER: quote(pem_of(pki.station()))}
    async with serving(csms, host) as upstream, nginx(pki, upstream, tmp_path) as url:
        options = {"additional_headers": forged, "local_addr": ("127.0.0.7", 0)}
        async with charger(url, ssl=pki.client_tls(pki.station()), **options) as socket:
            assert (await ask(socket, call("a", "Heartbeat")))[0] == 3
        for certificate in (None, pki.station(serial="SN2")):
            assert (await refusal(url, ssl=pki.client_tls(certificate), **options)).status_code == 401
        stranger = Pki(tmp_path / "stranger").station()
        assert (await refusal(url, ssl=pki.client_tls(stranger), **options)).status_code == 400
    assert clients == ["127.0.0.7"] * 3
