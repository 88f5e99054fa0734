"""Cipher suites, optional certificates, and what both sides learn when TLS fails."""

import asyncio
import json
import logging
import re
import shutil
import socket
import ssl
import subprocess
import warnings as python_warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import anyio
import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ocppj import Admission, Limits, Unauthorized, security
from ocppj.security import client_tls, server_tls
from tests.connections.admitting import EXPIRED, failure
from tests.support.logs import only_warning
from tests.support.network import Wire, charger, port_of, serving, upgrade, wire, ws_frame
from tests.support.parties import ask, call, open_csms, transfer_call
from tests.support.pki import Pki
from tests.support.places import ROOT
from tests.support.processes import process

EC_SUITES = ["ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384"]
RSA_SUITES = ["AES128-GCM-SHA256", "AES256-GCM-SHA384"]
on_both_loops = pytest.mark.parametrize("anyio_backend", ["asyncio", ("asyncio", {"use_uvloop": True})])


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    pki = Pki(tmp_path_factory.mktemp("pki"))
    pki.ec, pki.rsa = pki.issue(), pki.issue(key_type=trustme.KeyType.RSA)
    return pki


def offering(context, *suites):
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(":".join(suites))
    return context


async def suite_with(url, context):
    async with charger(url, ssl=context) as websocket:
        assert (await ask(websocket, call("a", "Heartbeat")))[0] == 3
        return websocket.transport.get_extra_info("cipher")[0]


async def handshake_fails(url, context):
    """With a blocking socket, since asyncio's client sends no alerts."""

    def connect():
        with socket.create_connection(("127.0.0.1", port_of(url)), timeout=20) as plain, pytest.raises(ssl.SSLError):
            with context.wrap_socket(plain, server_hostname="127.0.0.1") as secure:
                secure.recv(1)

    await anyio.to_thread.run_sync(connect)


@pytest.mark.parametrize("is_rsa_first", [False, True])
async def test_all_four_suites_are_served_and_forward_secrecy_is_preferred(pki, is_rsa_first):
    first, second = (pki.rsa, pki.ec) if is_rsa_first else (pki.ec, pki.rsa)
    async with serving(open_csms(), tls=security.server_tls(first, second_certificate=second)) as url:
        for suite in (*EC_SUITES, *RSA_SUITES):
            assert await suite_with(url, offering(pki.client_tls(), suite)) == suite
        assert await suite_with(url, offering(pki.client_tls(), *RSA_SUITES, EC_SUITES[0])) == EC_SUITES[0]


@on_both_loops
async def test_the_manuals_way_to_renew_a_certificate(pki, anyio_backend):
    (recipe,) = re.findall(r"(?s)```python\n(import ssl.*?)```", (ROOT / "docs" / "security.md").read_text())
    exec(recipe, names := {})
    tls, new = server_tls(pki.ec, second_certificate=pki.rsa), pki.issue()

    async def shown(suite):
        async with charger(url, "CP2", ssl=offering(pki.client_tls(), suite)) as websocket:
            return websocket.transport.get_extra_info("peercert")["serialNumber"]

    def serial(file):
        return x509.load_pem_x509_certificate(file.read_bytes()).serial_number

    async with serving(open_csms(), tls=tls) as url, charger(url, ssl=pki.client_tls()) as staying:
        with pytest.raises(ssl.SSLError, match="KEY_VALUES_MISMATCH"):
            names["renew"](tls, new, pki.ec)
        assert int(await shown(EC_SUITES[0]), 16) == serial(pki.ec)
        names["renew"](tls, new, new)
        assert int(await shown(EC_SUITES[0]), 16) == serial(new)
        assert int(await shown(RSA_SUITES[0]), 16) == serial(pki.rsa)
        assert (await ask(staying, call("a", "Heartbeat")))[0] == 3


@pytest.mark.skipif(shutil.which("openssl") is None, reason="Python's client cannot ask for short records")
async def test_a_station_that_asks_for_short_records_gets_whole_messages(pki):
    async with serving(open_csms(), tls=pki.server_tls()) as url:
        command = f"openssl s_client -quiet -tls1_2 -maxfraglen 512 -connect 127.0.0.1:{port_of(url)}".split()
        async with process(*command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            client = Wire(child.stdout, child.stdin)
            client.write(upgrade())
            await child.stdout.readuntil(b"\r\n\r\n")
            client.write(ws_frame(transfer_call("a", "x" * 40_000).encode()))
            assert json.loads((await client.frame())[1])[2]["data"] == "x" * 40_000


def test_tls_itself_does_not_compress(pki):
    assert pki.server_tls().options & pki.client_tls().options & ssl.OP_NO_COMPRESSION


async def test_the_rsa_pair_can_be_turned_off(pki, caplog):
    async with serving(open_csms(), tls=security.server_tls(pki.rsa, forward_secret_only=True)) as url:
        assert (await suite_with(url, offering(pki.client_tls(), "ECDHE+AESGCM"))).startswith("ECDHE-RSA")
        await handshake_fails(url, offering(pki.client_tls(), *RSA_SUITES))
        assert "no cipher suite in common" in (await only_warning(caplog)).getMessage()


async def test_mistakes(pki):
    with pytest.raises(ValueError, match="same kind of key"):
        security.server_tls(pki.ec, second_certificate=pki.issue())
    with pytest.raises(ValueError, match="without its certificate"):
        security.server_tls(pki.ec, second_key=pki.rsa)
    with pytest.raises(ValueError, match="needs client_ca"):
        security.server_tls(pki.ec, client_certificate_optional=True)
    with pytest.raises(TypeError, match="server_tls"):
        await open_csms().serve("127.0.0.1", 0, tls=pki.client_tls())


async def test_one_port_serves_profiles_2_and_3(pki, tmp_path):
    async def authenticate(handshake):
        if handshake.certificate is not None:
            security.check_certificate(handshake, organization="Operator", serial_number="SN1")
        elif handshake.password != b"right":
            raise Unauthorized
        return Admission()

    tls = security.server_tls(pki.ec, client_ca=pki.file, client_certificate_optional=True)
    async with serving(open_csms(authenticate=authenticate), tls=tls) as url:
        assert await failure(url, tls=pki.client_tls(), password="right") is None
        assert await failure(url, tls=pki.client_tls(pki.station())) is None
        assert isinstance(await failure(url, tls=pki.client_tls()), Unauthorized)
        assert "does not trust" in str(
            await failure(url, tls=pki.client_tls(Pki(tmp_path).station()), password="right")
        )


def too_old(pki):
    context = pki.client_tls()
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    with python_warnings.catch_warnings(action="ignore"):
        context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1
    return context


@on_both_loops
@pytest.mark.parametrize(
    ("client", "cause"),
    [
        (too_old, "no TLS version in common"),
        (lambda pki: security.client_tls(), "ALERT_UNKNOWN_CA): the other side does not trust our certificate"),
        (lambda pki: pki.client_tls(), "requires a client certificate"),
        (lambda pki: offering(pki.client_tls(), *EC_SUITES), "requires a client certificate"),
        (lambda pki: pki.client_tls(pki.station(**EXPIRED)), "certificate has expired"),
    ],
)
async def test_a_failed_handshake_has_one_record(pki, caplog, client, cause, anyio_backend):
    async with serving(open_csms(), tls=pki.server_tls(mutual=True)) as url:
        await handshake_fails(url, client(pki))
        assert cause in (await only_warning(caplog)).getMessage()
    assert len(caplog.records) == 1


@on_both_loops
async def test_plain_http_on_a_tls_port_is_explained_to_both_sides(pki, caplog, anyio_backend):
    async with serving(open_csms(), tls=pki.server_tls()) as url:
        assert "use wss://" in str(await failure(url.replace("wss:", "ws:")))
        assert any("plain HTTP to a TLS port" in line and "client 127.0.0.1" in line for line in caplog.messages)


async def test_tls_on_a_plain_port_is_explained_to_both_sides(pki, caplog):
    async with serving(open_csms()) as url:
        assert "does not speak TLS" in str(await failure(url.replace("ws:", "wss:"), tls=pki.client_tls()))
    assert "TLS on a plain port" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("leaves", "cause"), [(True, "left during the TLS"), (False, "timed out: its TLS handshake")])
async def test_half_a_handshake(pki, caplog, leaves, cause):
    csms = open_csms(limits=Limits(handshake_timeout=60 if leaves else 1))
    async with serving(csms, tls=pki.server_tls()) as url, wire(url, b"") as client:
        client.write(b"\x16\x03\x01")
        if leaves:
            client.writer.write_eof()
        assert cause in (await only_warning(caplog, client)).getMessage()


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("record", [b"\x15\x03\x03\x00\x02\x02\x2a", upgrade()], ids=["alert", "plain HTTP"])
async def test_tls_that_fails_between_its_handshake_and_the_request_has_one_record(pki, caplog, version, record):
    context = pki.client_tls()
    context.maximum_version = version

    def connect(url):
        plain = socket.create_connection(("127.0.0.1", port_of(url)), timeout=20)
        with context.wrap_socket(plain, server_hostname="127.0.0.1") as secure, suppress(OSError):
            socket.socket.send(secure, record)
            secure.recv(1)

    async with serving(open_csms(), tls=pki.server_tls()) as url:
        await anyio.to_thread.run_sync(connect, url)
        async with charger(url, ssl=context):  # once a later request is answered, the failure has been handled
            assert "the TLS handshake failed" in caplog.text
        await only_warning(caplog)


async def test_probes_are_no_failure(pki, caplog):
    caplog.set_level(logging.INFO, "ocppj")
    async with serving(open_csms(), tls=pki.server_tls()) as url:
        async with wire(url, b""):
            pass
        _, writer = await asyncio.open_connection("127.0.0.1", port_of(url), ssl=pki.client_tls())
        writer.close()
        with suppress(OSError):
            await writer.wait_closed()
    assert caplog.records == []


async def test_a_station_says_why_tls_failed(pki):
    async with serving(open_csms(), tls=pki.server_tls(mutual=True)) as url:
        assert "requires a client certificate" in str(await failure(url, tls=pki.client_tls()))
    rsa_only = offering(security.server_tls(pki.rsa), *RSA_SUITES)
    async with serving(open_csms(), tls=rsa_only) as url:
        assert "the TLS handshake failed" in str(await failure(url, tls=pki.client_tls()))
    async with await asyncio.start_server(lambda *_: None, "127.0.0.1", 0, ssl=rsa_only) as silent:  # it sends no alert
        url = f"wss://127.0.0.1:{silent.sockets[0].getsockname()[1]}"
        assert "the TLS handshake failed" in str(await failure(url, tls=pki.client_tls()))


def home_made(folder):
    """A CA and a certificate as a few openssl commands make them: no key identifiers and no key usage."""
    now, files, issuer = datetime.now(UTC), [], None
    for name, extension in (
        ("ca", x509.BasicConstraints(ca=True, path_length=None)),
        ("server", x509.SubjectAlternativeName([x509.DNSName("localhost")])),
    ):
        key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
        issuer = issuer or (subject, key)
        builder = x509.CertificateBuilder(issuer[0], subject, key.public_key(), 1 + len(files))
        builder = builder.not_valid_before(now - timedelta(1)).not_valid_after(now + timedelta(1))
        certificate = builder.add_extension(extension, critical=False).sign(issuer[1], hashes.SHA256())
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        files.append(folder / f"{name}.pem")
        files[-1].write_bytes(
            certificate.public_bytes(pem) + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
        )
    return files


async def test_a_home_made_ca_works_on_every_python_unless_strictness_is_asked_for(tmp_path):
    ca, certificate = home_made(tmp_path)
    async with serving(open_csms(), tls=security.server_tls(certificate)) as url:
        url, context = url.replace("127.0.0.1", "localhost"), security.client_tls(ca)
        assert await failure(url, tls=context) is None
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        assert "CERTIFICATE_VERIFY_FAILED" in str(await failure(url, tls=context))


@pytest.mark.parametrize("make", [server_tls, client_tls])
def test_a_missing_file_is_named(make, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.pem"):
        make(tmp_path / "absent.pem")
