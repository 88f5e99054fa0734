"""Requests as odd chargers send them: who gets in, what `prepare` can mend, and what the log says of the rest."""

import json
import logging
import re
from base64 import b64encode
from dataclasses import replace
from urllib.parse import parse_qs

import anyio
import pytest
from websockets.utils import accept_key

from ocppj import Admission, Limits, LocalController, Unauthorized, UnknownStation, allow_anyone, v16
from tests.support.logs import only_warning, warnings
from tests.support.network import charger, refusal, serving, upgrade, wire, ws_frame
from tests.support.parties import admitting, ask, call, open_csms, until

KEY = b"AAAAAAAAAAAAAAAAAAAAAA=="
SECRET = b64encode(b"other:s3cret")
WRONG_USER = upgrade(f"Authorization: Basic {SECRET.decode()}\r\n")


def changed(old, new):
    assert old in upgrade()
    return upgrade().replace(old, new)


async def is_served(socket):
    socket.write(ws_frame(call("a", "Heartbeat").encode()))
    return json.loads((await socket.frame())[1])[0] == 3


@pytest.mark.parametrize(
    ("request_", "status", "identity", "cause"),
    [
        (changed(b"Connection: Upgrade\r\n", b""), 426, "CP1", "Connection header is missing"),
        (changed(b"Upgrade: websocket", b"Upgrade: h2c"), 426, "CP1", "Upgrade header is 'h2c', and must be websocket"),
        (changed(b"ocpp1.6", b"ocpp1.5 ocpp1.6"), 400, "CP1", "Sec-WebSocket-Protocol header .* separated by commas"),
        (changed(KEY, b"YWJj"), 400, "CP1", "Sec-WebSocket-Key header .* 16 bytes"),
        (changed(b"Version: 13", b"Version: 8"), 400, "CP1", "Sec-WebSocket-Version header is '8'"),
        (upgrade("Sec-WebSocket-Extensions: a b\r\n"), 400, "CP1", "Sec-WebSocket-Extensions"),
        (changed(b"HTTP/1.1", b"HTTP/1.0"), 505, "CP1", "HTTP/1.0"),
        (changed(b"GET", b"POST"), 405, "CP1", "'POST', not GET"),
        (changed(b"CP1", b"CP 1"), 400, "CP 1", "percent-encoded"),
        (changed(b"CP1", "CPé?token=s3cret".encode()), 400, "CPé", "percent-encoded"),
        (changed(b"\r\n", b"\n"), 400, "CP1", "CR LF"),
        (upgrade("Authorization s3cret\r\n"), 400, "CP1", "invalid HTTP header line"),
        (upgrade("Authorization: s3cret\x01\r\n"), 400, "CP1", "invalid HTTP header value"),
        (upgrade("Content-Length: 5\r\n"), 400, "CP1", "request body"),
        (upgrade(f"Cookie: {'s3cret' * 3000}\r\n"), 431, "CP1", "over 16384 bytes"),
        (upgrade(f"Cookie: {'s3cret' * 1500}\r\n"), 400, "CP1", "a line is too long"),
        (b"\x16\x03\x01\x02\x00", 400, "-", "TLS on a plain port"),
        (b"PROXY TCP4 127.0.0.1 127.0.0.1 1 2\r\n", 400, "-", "PROXY protocol"),
        (b"\x1b[2Js3cret\r\n", 400, "-", "not HTTP"),
        (changed(b"/ocpp/CP1", b"/"), 404, "-", "an identity has 1 to 48"),
        (WRONG_USER, 401, "CP1", "user name is not the identity"),
        (changed(b"ocpp1.6", b"ocpp1.6j"), 101, "CP1", "no common subprotocol in 'ocpp1.6j'.* ocpp1.6"),
        (changed(b"ocpp1.6", b""), 101, "CP1", "fallback_version"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_refusal_has_one_record_with_the_address_and_the_cause(caplog, request_, status, identity, cause):
    async with serving(open_csms()) as url, wire(url, request_) as socket:
        assert socket.response.startswith(b"HTTP/1.1 %d " % status)
        record = await only_warning(caplog, socket)
    assert (record.identity, bool(re.search(cause, record.getMessage()))) == (identity, True), record.getMessage()
    assert not any(secret in caplog.text for secret in ("s3cret", SECRET.decode(), "\x1b"))


@pytest.mark.parametrize(("leaves", "cause"), [(True, "left before its HTTP request"), (False, "timed out")])
async def test_half_a_request(caplog, leaves, cause, skip):
    async with serving(open_csms()) as url, wire(url, b"") as socket:
        socket.write(upgrade()[:40])
        async with charger(url, "B"):  # once a later request is answered, the half has been read
            pass
        if leaves:
            socket.writer.write_eof()
        else:
            await skip(Limits().handshake_timeout)
        record = await only_warning(caplog, socket)
    assert (record.identity, cause in record.getMessage()) == ("CP1", True)


async def test_a_client_of_another_websocket_version_is_told_ours():
    async with serving(open_csms()) as url, wire(url, upgrade().replace(b"Version: 13", b"Version: 8")) as socket:
        assert b"\r\nSec-WebSocket-Version: 13\r\n" in socket.response


async def test_a_probe_that_sends_nothing_is_no_failure(caplog):
    caplog.set_level(logging.INFO, "ocppj")
    async with serving(open_csms(limits=Limits(handshake_timeout=0.2))) as url:
        async with wire(url, b""):
            pass
        async with wire(url, b"") as silent:
            assert await silent.reader.read() == b""
    assert caplog.records == []


async def test_a_station_that_leaves_while_it_is_admitted_is_logged(caplog):
    release = anyio.Event()

    async def authenticate(handshake):
        await release.wait()
        return Admission()

    async with serving(open_csms(authenticate=authenticate)) as url, wire(url, b"") as socket:
        socket.write(upgrade())
        socket.writer.write_eof()
        await socket.reader.read()
        release.set()
        assert "left before its handshake was answered" in (await only_warning(caplog, socket)).getMessage()


async def test_a_station_that_drops_the_link_on_our_answer_is_logged(caplog):
    csms = open_csms()
    async with serving(csms) as url:
        async with wire(url) as working:
            assert await is_served(working)
        await until(lambda: not csms.connections)
        async with wire(url) as socket:
            pass
        assert "before its first frame" in (await only_warning(caplog, socket)).getMessage()


@pytest.mark.parametrize(
    "request_",
    [
        changed(b"ocpp1.6", b""),
        upgrade("Sec-WebSocket-Extensions: \r\n"),
        upgrade("Authorization: Basic Og==\r\n"),
        upgrade("Authorization: Basic\r\n"),
        changed(b"Connection: Upgrade", b"Connection: keep-alive\r\nConnection: upgrade"),
        changed(b"Upgrade: websocket", b"Upgrade: h2c, WebSocket"),
        upgrade("Upgrade: websocket\r\n"),
    ],
)
async def test_an_empty_header_is_none(request_, caplog):
    async def authenticate(handshake):
        assert handshake.password is None
        return Admission(fallback_version=v16.VERSION)

    async with serving(open_csms(authenticate=authenticate)) as url, wire(url, request_) as socket:
        assert await is_served(socket)
        assert b"extensions" not in socket.response.lower()
    assert warnings(caplog) == []


def setting(**headers):
    return lambda request: replace(
        request, headers={**request.headers, **{name.replace("_", "-"): value for name, value in headers.items()}}
    )


def from_the_query(request):
    return replace(request, target="/" + parse_qs(request.target.partition("?")[2])["chargePointId"][0])


@pytest.mark.parametrize(
    ("request_", "prepare"),
    [
        (changed(b"Connection: Upgrade\r\n", b""), setting(connection="Upgrade")),
        (changed(b"Connection: Upgrade", b"Connection: close"), setting(Connection="Upgrade")),
        (changed(b"/ocpp/CP1", b"/ocpp?chargePointId=CP1"), from_the_query),
        (changed(b"/ocpp/CP1", b"/"), lambda request: replace(request, target="/CP1")),
        (WRONG_USER, setting(authorization="Basic " + b64encode(b"CP1:s3cret").decode())),
        (changed(b"ocpp1.6", b"ocpp1.5 ocpp1.6"), setting(sec_websocket_protocol="ocpp1.5, ocpp1.6")),
        (changed(KEY, b"YWJj"), setting(sec_websocket_key=KEY.decode())),
        (upgrade(), setting(sec_websocket_extensions="permessage-deflate")),
    ],
)
async def test_prepare_mends_a_request_and_the_answer_fits_the_original(request_, prepare):
    csms = open_csms(prepare=prepare)
    async with serving(csms) as url, wire(url, request_) as socket:
        assert await is_served(socket)
        assert list(csms.connections) == ["CP1"]
    key = re.search(rb"Key: (\S+)", request_)[1].decode()
    assert f"Sec-WebSocket-Accept: {accept_key(key)}\r\n".encode() in socket.response
    assert b"Sec-WebSocket-Protocol: ocpp1.6\r\n" in socket.response
    assert b"Extensions" not in socket.response


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spelt", "prepared", "answer"),
    [
        (["ocpp1.6j"], "ocpp1.6", "ocpp1.6j"),
        (["ocpp1.5", "OCPP1.6"], "ocpp1.6", "OCPP1.6"),
        (["ocpp15", "ocpp16"], "ocpp1.5, ocpp1.6", "ocpp16"),
        (["ocpp1.6j", "ocpp1.6"], "ocpp1.6", "ocpp1.6"),
        (["a", "b"], "ocpp1.6", None),
        ([], "ocpp1.6", None),
    ],
)
@pytest.mark.parametrize("is_relayed", [False, True])
async def test_the_answer_spells_the_subprotocol_as_the_station_did(host, is_relayed, spelt, prepared, answer):
    prepare = setting(sec_websocket_protocol=prepared)
    async with serving(open_csms(prepare=None if is_relayed else prepare), host) as url:
        controller = LocalController(url, authenticate=allow_anyone, prepare=prepare)
        async with serving(controller) as relay, charger(relay if is_relayed else url, subprotocols=spelt) as socket:
            assert (socket.subprotocol, (await ask(socket, call("a", "Heartbeat")))[0]) == (answer, 3)


def raising(error):
    def prepare(request):
        raise error

    return prepare


@pytest.mark.parametrize(
    ("prepare", "status"),
    [(raising(UnknownStation), 404), (raising(Unauthorized), 401), (raising(KeyError), 500), (lambda _: None, 500)],
)
async def test_prepare_refuses_as_authenticate_does(host, prepare, status, caplog):
    async with serving(open_csms(prepare=prepare), host) as url:
        assert (await refusal(url)).status_code == status
    (record,) = warnings(caplog)
    assert (record.identity, "client 127.0.0.1:" in record.getMessage()) == ("CP1", True)


async def test_what_prepare_is_given(host):
    seen = []

    def prepare(request):
        seen.append(request)
        return request

    async with serving(open_csms(prepare=prepare, authenticate=admitting()), host) as url:
        async with charger(url, "CP%201?token=s3cret", additional_headers=[("X-A", "s3cret"), ("x-a", "2")]):
            pass
    (request,) = seen
    assert (request.target, request.headers["x-a"]) == ("/ocpp/CP%201?token=s3cret", "s3cret, 2")
    assert (request.client[0], "s3cret" in repr(request)) == ("127.0.0.1", False)


def test_mistakes_show_at_construction():
    with pytest.raises(TypeError, match="plain function"):
        open_csms(prepare=allow_anyone)
    with pytest.raises(TypeError, match="security.Proxies"):
        open_csms(proxies=["10.0.0.0/8"])


@pytest.mark.parametrize("pieces", [[b"\r\n" + upgrade()], [b"\r", b"\n\r\n", upgrade()]], ids=["at once", "apart"])
async def test_empty_lines_before_the_request_are_ignored(pieces):
    async with serving(open_csms()) as url, wire(url, b"") as socket:
        for piece in pieces:
            socket.write(piece)
            await anyio.sleep(0.01)
        assert (await socket.reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 101 ")
        assert await is_served(socket)


@pytest.mark.parametrize(("method", "body"), [(b"HEAD", b""), (b"POST", b"Method Not Allowed\n")])
async def test_the_answer_to_head_has_no_body(method, body):
    async with serving(open_csms()) as url, wire(url, changed(b"GET", method)) as socket:
        assert b"Content-Length: 19" in socket.response
        assert await socket.reader.read() == body
