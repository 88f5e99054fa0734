"""The connection suite: each test runs on the built-in server and under uvicorn."""

import base64
import logging

import anyio
import pytest

from ocppj import Admission, Limits, Station, Unauthorized, UnknownStation, security, v16, v21, v201
from tests.connections.admitting import basic, noting
from tests.support.network import charger, close_code, refusal, serving, upgrade, wire
from tests.support.parties import (
    RESET,
    VERSIONS,
    admitting,
    ask,
    call,
    hear,
    heartbeat,
    open_csms,
    outcome,
    transfer_call,
    until,
)


async def test_the_identity_is_the_last_segment_decoded_once(host):
    cases = {"RDAM%20123": "RDAM 123", "a/b/CP1/": "CP1", "CP1?x=/y": "CP1", "a%2Fb": "a/b", "%2541": "%41"}
    cases |= {"a+b": "a+b", "%C3%A9": "é", "x" * 48: "x" * 48}
    handshakes = []
    async with serving(noting(handshakes), host) as url:
        for path in cases:
            async with charger(url, path):
                pass
    assert [handshake.identity for handshake in handshakes] == list(cases.values())
    assert (handshakes[2].path, handshakes[2].query, handshakes[2].client[0]) == ("/ocpp/CP1", "x=/y", "127.0.0.1")


async def test_an_impossible_identity_is_404(host):
    async with serving(open_csms(), host) as url:
        for path in ("x" * 49, "a%3Ab", "a%0Ab", "%FF", "%2E%2E"):
            assert (await refusal(url, path)).status_code == 404
        assert (await refusal(url.removesuffix("/ocpp"), "")).status_code == 404


async def test_a_station_encodes_its_identity_and_password(host):
    handshakes = []
    async with serving(noting(handshakes), host) as url:
        async with Station(f"{url}/?k=v", "RDAM 1/é%?", versions=[v16.VERSION], password="pä:ss") as station:
            await station.call(v16.HeartbeatRequest())
    assert (handshakes[0].identity, handshakes[0].password, handshakes[0].query) == (
        "RDAM 1/é%?",
        "pä:ss".encode(),
        "k=v",
    )


def raising(error):
    async def authenticate(handshake):
        raise error

    return authenticate


async def falsy(handshake):
    return None


@pytest.mark.parametrize(
    ("authenticate", "status"),
    [
        (raising(UnknownStation), 404),
        (raising(Unauthorized), 401),
        (raising(KeyError("k")), 500),
        (falsy, 500),
    ],
)
async def test_refusals(host, authenticate, status):
    csms = open_csms(authenticate=authenticate)
    async with serving(csms, host) as url:
        response = await refusal(url)
    assert (response.status_code, "WWW-Authenticate" in response.headers) == (status, status == 401)
    assert not csms.connections


async def test_an_authenticate_that_takes_too_long_gives_503(host, skip):
    async def hang(handshake):
        await skip(Limits().handshake_timeout)
        await anyio.sleep_forever()

    async with serving(open_csms(authenticate=hang), host) as url:
        assert (await refusal(url)).status_code == 503


async def test_basic_auth(host, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.INFO, "websockets.client")
    caplog.set_level(logging.INFO, "uvicorn.error")
    caplog.handler.setLevel(logging.DEBUG)
    handshakes = []
    async with serving(noting(handshakes), host) as url:
        async with (
            charger(url, **basic(b"CP1:s3cret:\xff")),
            charger(url, additional_headers={"Authorization": "Bearer t"}),
        ):
            pass
        for wrong in (basic(b"CP2:s3cret"), basic(b"CP1"), {"additional_headers": {"Authorization": "Basic !"}}):
            assert (await refusal(url, **wrong)).status_code == 401
    assert [handshake.password for handshake in handshakes] == [b"s3cret:\xff", None]
    assert handshakes[1].headers["authorization"] == "Bearer t"
    for secret in ("s3cret", base64.b64encode(b"CP1:s3cre").decode()):
        assert secret not in caplog.text + repr(handshakes)


async def test_the_example_key_of_16_works_in_binary_and_in_hex(host):
    key = "0001020304050607FFFFFFFFFFFFFFFFFFFFFFFF"
    stored = await security.hash_authorization_key(key)

    async def authenticate(handshake):
        await security.check_password(handshake, stored)
        return Admission()

    header = {"additional_headers": {"Authorization": "Basic QUwxMDAwOgABAgMEBQYH////////////////"}}
    async with serving(open_csms(authenticate=authenticate), host) as url:
        for right in (header, basic(f"AL1000:{key}".encode()), basic(f"AL1000:{key.lower()}".encode())):
            async with charger(url, "AL1000", **right) as socket:
                assert socket.subprotocol == "ocpp1.6"
        for wrong in ({}, basic(b"AL1000:"), basic(f"AL1000:{key[:-1]}0".encode())):
            assert (await refusal(url, "AL1000", **wrong)).status_code == 401


async def test_the_stations_first_served_choice_wins_and_it_may_come_back_with_another(host):
    csms = open_csms(*map(heartbeat, VERSIONS))
    async with serving(csms, host) as url:
        for offered, v in (
            (["ocpp1.5", "ocpp2.0.1", "ocpp2.1"], v201),
            (["ocpp1.6", "ocpp2.1"], v16),
            (["ocpp2.1"], v21),
        ):
            async with charger(url, subprotocols=offered) as socket:
                assert (await ask(socket, call("a", "Heartbeat")))[0] == 3
                assert (socket.subprotocol, csms.connections["CP1"].version) == (v.VERSION.subprotocol, v.VERSION)


@pytest.mark.parametrize(("offered", "fallback"), [(["ocpp2.0.1"], None), ([], None), (["ocpp1.5"], v16.VERSION)])
async def test_with_no_common_subprotocol_the_handshake_ends_and_the_socket_closes(host, offered, fallback):
    async with serving(open_csms(authenticate=admitting(fallback_version=fallback)), host) as url:
        async with charger(url, subprotocols=offered) as socket:
            assert (socket.subprotocol, await close_code(socket)) == (None, 1002)


async def test_a_station_that_offers_nothing_can_get_a_fallback(host):
    async with serving(open_csms(authenticate=admitting(fallback_version=v16.VERSION)), host) as url:
        async with charger(url, subprotocols=[]) as socket:
            assert (socket.subprotocol, (await ask(socket, call("a", "Heartbeat")))[0]) == (None, 3)


@pytest.mark.parametrize(("server", "client"), [(True, "deflate"), (True, None), (False, "deflate")])
async def test_compression(host, server, client):
    async with serving(open_csms(), host, compression=server) as url, charger(url, compression=client) as socket:
        assert ("Sec-WebSocket-Extensions" in socket.response.headers) == bool(server and client)
        for text in ("é" * 5000, "short"):
            assert (await ask(socket, transfer_call("a", text)))[2]["data"] == text
            await socket.send([transfer_call("b", text)[:20], "", transfer_call("b", text)[20:]])
            assert (await hear(socket))[2]["data"] == text
        assert (await ask(socket, call("c", "Heartbeat").encode()))[4]["tolerance"] == "FRAMING"
        await (await socket.ping())


async def test_the_newest_admitted_connection_wins(host):
    async def authenticate(handshake):
        if handshake.password:
            raise Unauthorized
        return Admission()

    csms, results = open_csms(authenticate=authenticate), []
    async with serving(csms, host) as url, charger(url) as old:
        await refusal(url, **basic(b"CP1:wrong"))
        async with charger(url, subprotocols=["ocpp1.5"]) as stranger:
            await close_code(stranger)
        assert (await ask(old, call("a", "Heartbeat")))[0] == 3
        async with charger(url) as new, anyio.create_task_group() as tasks:
            assert await close_code(old) == 1000
            tasks.start_soon(outcome, results, csms.call("CP1", RESET, message_id="r"))
            await hear(new)
            await new.send('[3,"r",{"status":"Accepted"}]')
        await until(lambda: not csms.connections)
    assert results[0].status == "Accepted"


async def test_a_station_that_leaves_during_admission_evicts_no_one():
    entered, release = [], anyio.Event()

    async def authenticate(handshake):
        entered.append(handshake)
        if len(entered) > 1:
            await release.wait()
        return Admission()

    async with serving(open_csms(authenticate=authenticate)) as url, charger(url) as old:
        async with wire(url, b"") as leaver:
            leaver.write(upgrade())
            await until(lambda: len(entered) == 2)
            leaver.writer.write_eof()
            assert await leaver.reader.read() == b""
        release.set()
        await anyio.wait_all_tasks_blocked()
        assert (await ask(old, call("a", "Heartbeat")))[0] == 3
