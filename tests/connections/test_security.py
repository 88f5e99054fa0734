"""Security profiles, with real certificates."""

import hashlib
import ssl
import threading

import pytest

from ocppj import Admission, Handshake, NotConnected, Station, Unauthorized, security, v16
from tests.connections.admitting import EXPIRED, failure, profile_3
from tests.support.network import refusal, serving
from tests.support.parties import open_csms, transfer
from tests.support.pki import Pki


@pytest.fixture
def pki(tmp_path):
    return Pki(tmp_path / "ours")


@pytest.fixture
def strangers(tmp_path):
    return Pki(tmp_path / "theirs")


async def test_profile_2(pki):
    stored = await security.hash_password("pä:ss")

    async def authenticate(handshake):
        await security.check_password(handshake, stored)
        return Admission()

    async with serving(open_csms(authenticate=authenticate), tls=pki.server_tls()) as url:
        assert await failure(url, tls=pki.client_tls(), password="pä:ss", compression=False) is None
        assert isinstance(await failure(url, tls=pki.client_tls(), password="other"), Unauthorized)
        assert "CERTIFICATE_VERIFY_FAILED" in str(await failure(url, password="pä:ss"))


@pytest.mark.parametrize(
    ("fault", "cause"), [(None, "issuer"), (EXPIRED, "expired"), ({"name": "other.invalid"}, "mismatch")]
)
async def test_a_station_checks_the_servers_chain_and_name(pki, strangers, fault, cause):
    async with serving(open_csms(), tls=pki.server_tls(**fault) if fault else strangers.server_tls()) as url:
        error = await failure(url, tls=pki.client_tls())
    assert isinstance(error, NotConnected)
    assert cause in str(error)


async def test_profile_3(pki, strangers):
    async with serving(open_csms(authenticate=profile_3), tls=pki.server_tls(mutual=True)) as url:
        assert await failure(url, tls=pki.client_tls(pki.station())) is None
        for certificate in (pki.station(serial="SN2"), pki.station(operator="Other"), pki.issue()):
            assert isinstance(await failure(url, tls=pki.client_tls(certificate)), Unauthorized)
        for certificate in (None, strangers.station(), pki.station(**EXPIRED)):
            assert isinstance(await failure(url, tls=pki.client_tls(certificate)), NotConnected)


async def test_a_required_certificate_that_cannot_be_seen_is_a_refusal(host):
    async with serving(open_csms(authenticate=profile_3), host) as url:
        assert (await refusal(url)).status_code == 401


def test_both_contexts_need_tls_12(pki):
    assert pki.server_tls().minimum_version == pki.client_tls().minimum_version == ssl.TLSVersion.TLSv1_2
    with pytest.raises(ValueError, match="without its certificate"):
        security.client_tls(key=pki.issue())


async def test_a_hash_is_salted_and_made_off_the_event_loop(monkeypatch):
    threads, scrypt = [], hashlib.scrypt

    def noting(*arguments, **options):
        threads.append(threading.current_thread())
        return scrypt(*arguments, **options)

    monkeypatch.setattr(hashlib, "scrypt", noting)
    first, second = await security.hash_password(b"abcd"), await security.hash_password(b"abcd")
    await security.check_password(Handshake(identity="a", password=b"abcd"), first)
    assert first != second
    assert len(threads) == 3
    assert threading.current_thread() not in threads
    with pytest.raises(Unauthorized):  # only an AuthorizationKey has a hex form
        await security.check_password(Handshake(identity="a", password=b"abcd".hex().encode()), first)


@pytest.mark.parametrize(
    ("stored", "password"),
    [
        ("scrypt$16384$8$1$q5Mx++vgDYR83HdDrBa4VQ==$y9RWOCSIiEmVxtg0Ci72sxRd4u7ARNIfylUK4LVUTek=", b"correct horse"),
        ("scrypt-key$16384$8$1$6YIwI7AHvUfvXiqWPox2sg==$himyfDjwdpNAfkHDJty8J/RRVZHbTRXzdg2vAm7QW8s=", b"\x00\xff"),
    ],
)
async def test_stored_hashes_stay_valid(stored, password):
    await security.check_password(Handshake(identity="a", password=password), stored)
    with pytest.raises(Unauthorized):
        await security.check_password(Handshake(identity="a", password=password + b"!"), stored)


async def test_mistakes_are_errors_that_show_no_secret():
    handshake = Handshake(identity="a", password=b"s3cret")
    for mistake in (
        security.check_password(handshake, "s3cret"),
        security.hash_authorization_key("s3cret"),
        security.hash_password(""),
    ):
        with pytest.raises(ValueError, match=r"^(?!.*s3cret)"):
            await mistake


@pytest.mark.parametrize("anyio_backend", [("asyncio", {"use_uvloop": True})])
async def test_a_large_message_over_tls_on_uvloop(tmp_path, anyio_backend):
    pki, data = Pki(tmp_path), "".join(map(str, range(200_000)))
    async with serving(open_csms(), tls=pki.server_tls()) as url:
        async with Station(url, "CP1", versions=[v16.VERSION], tls=pki.client_tls()) as station:
            assert (await station.call(transfer(data))).data == data


def test_redact_hides_a_password_in_a_copy():
    payload = v16.ChangeConfigurationRequest(key="AuthorizationKey", value="00ff").to_dict()
    assert (security.redact(payload), payload["value"]) == ({"key": "AuthorizationKey", "value": "***"}, "00ff")
