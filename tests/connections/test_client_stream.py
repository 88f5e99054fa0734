"""The client's own TCP connect and TLS."""

import gc
import json
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import anyio
import psutil
import pytest
from websockets.http11 import Request
from websockets.server import ServerProtocol
from wsproto import Connection, ConnectionType

from ocppj import Backoff, Limits, LocalController, NotConnected, Station, StationState, allow_anyone, security, v16
from ocppj.transports.client import dial, stream
from ocppj.transports.client.websocket import ClientSocket
from ocppj.transports.handshake import Destination, Pings
from tests.connections.servers import AGREED, facing, from_server, why_it_ended
from tests.support.network import free_port, port_of, serving, tcp_server
from tests.support.parties import open_csms, transfer, transfer_call, until
from tests.support.pki import Pki


def resolving(monkeypatch, *addresses):
    async def getaddrinfo(host, port, **_):
        return [(socket.AF_INET6 if ":" in each[0] else socket.AF_INET, 0, 0, "", each) for each in addresses]

    monkeypatch.setattr(anyio, "getaddrinfo", getaddrinfo)


@pytest.mark.parametrize("first", ["refuses", "is silent"])
async def test_the_next_address_is_tried(first, monkeypatch):
    dead, connect_to = ("127.0.0.1", free_port()), stream._connect_to

    async def silently(family, address):
        return await (anyio.sleep_forever() if address == dead else connect_to(family, address))

    if first == "refuses":
        monkeypatch.setattr(stream, "HEAD_START", 3600)
    else:
        monkeypatch.setattr(stream, "_connect_to", silently)
    async with serving(open_csms()) as url:
        resolving(monkeypatch, dead, ("127.0.0.1", port_of(url)))
        async with Station("ws://csms.test/ocpp", "CP1", versions=[v16.VERSION]) as station:
            assert (await station.call(transfer("x"))).data == "x"


async def test_the_other_family_comes_second(monkeypatch):
    resolving(monkeypatch, ("::1", 1), ("::1", 2), ("127.0.0.1", 3), ("127.0.0.1", 4))
    assert [address[1] for _, address in await stream._resolve("csms.test", 0)] == [1, 3, 2, 4]


async def test_a_refusal_and_an_unknown_name_are_named(monkeypatch):
    async def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(anyio, "getaddrinfo", unknown)
    for host, cause in ((f"127.0.0.1:{free_port()}", "refused"), ("csms.test", "not known")):
        async with Station(f"ws://{host}", "CP1", versions=[v16.VERSION], backoff=Backoff(3600)) as station:
            assert cause in await why_it_ended(station)


async def test_a_frame_in_the_same_packet_as_the_answer_is_read():
    frame = from_server(transfer_call("a").encode())
    async with facing(AGREED, early=frame) as (_, server):
        assert json.loads((await server.frame())[1])[:2] == [3, "a"]


@pytest.mark.slow
@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("way", ["asyncio", "asyncio as on Windows", "trio"])
async def test_more_than_the_socket_takes_at_once_over_tls(way, version, tmp_path, monkeypatch):
    pki, limits, text = Pki(tmp_path), Limits(message_size=2**25), "x" * 2**24
    trust = pki.client_tls()
    trust.maximum_version = version
    monkeypatch.setattr(stream, "IS_WINDOWS", "Windows" in way)

    async def calls(url):
        async with Station(url, "CP1", versions=[v16.VERSION], tls=trust, compression=False, limits=limits) as station:
            return [(await station.call(transfer(each), timeout=120)).data == each for each in (text, "small")]

    async with serving(open_csms(limits=limits), tls=pki.server_tls()) as url:
        assert await anyio.to_thread.run_sync(lambda: anyio.run(calls, url, backend=way.split()[0])) == [True, True]


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_a_handshake_that_times_out_says_so_and_leaves_no_socket_open(scheme, skip):
    heard = []

    async def say_nothing(reader, writer):
        heard.append(await reader.read(1))
        heard.append(await reader.read())

    async with tcp_server(say_nothing) as port:
        url = f"{scheme}://127.0.0.1:{port}"
        async with Station(url, "CP1", versions=[v16.VERSION], backoff=Backoff(3600)) as station:
            await until(lambda: heard)
            await skip(10)
            await until(lambda: len(heard) == 2 and station.last_failure)
            assert isinstance(station.last_failure, NotConnected)
            assert "no handshake within 10 s" in str(station.last_failure)


async def test_a_dial_that_is_cancelled_at_any_moment_leaves_no_socket():
    async def silent(reader, writer):
        await reader.read()

    async def attempt(port):
        async with dial(Destination(f"ws://127.0.0.1:{port}/CP1", [], {}, None, False, Limits(), Pings(0, 1))):
            raise AssertionError("nobody answered")

    process = psutil.Process()
    gc.disable()  # it would close what is left
    try:
        async with tcp_server(silent) as port:
            for turns in range(25):
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(attempt, port)
                    for _ in range(turns):
                        await anyio.lowlevel.checkpoint()
                    tasks.cancel_scope.cancel()
            await until(lambda: not any(each.raddr and each.raddr.port == port for each in process.net_connections()))
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "frame", [from_server(b"", 9), from_server(b"", 10), from_server(b"", 0, fin=False)], ids=["ping", "pong", "piece"]
)
async def test_a_flood_of_frames_that_are_no_message_starves_nobody(frame):
    framing, turns, seen = Connection(ConnectionType.CLIENT), [], []
    framing.receive_data(from_server(b"a") + from_server(b"b", fin=False) + frame * 100 + from_server(b"c", 0))

    async def count_turns():
        while True:
            turns.append(await anyio.lowlevel.checkpoint())

    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        far.shutdown(socket.SHUT_WR)
        websocket = ClientSocket(stream.Stream(near), framing, Limits(), Pings(0, 1))
        async with anyio.create_task_group() as tasks, websocket.running():
            tasks.start_soon(count_turns)
            await websocket.feed(SimpleNamespace(receive=lambda _: seen.append(len(turns))))
            tasks.cancel_scope.cancel()
    assert seen[1] - seen[0] > 50


@pytest.mark.parametrize("tls", ["ca.pem", True, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)])
def test_what_is_not_a_clients_context_is_refused_at_construction(tls):
    with pytest.raises(TypeError, match="client_tls"):
        Station("wss://localhost", "CP1", versions=[v16.VERSION], tls=tls)
    with pytest.raises(TypeError, match="client_tls"):
        LocalController("wss://localhost", authenticate=allow_anyone, tls=tls)


async def test_writes_do_not_pile_up_behind_a_tls_handshake_that_never_ends(tmp_path):
    """To a write, the first handshake looks as a renegotiation does."""
    near, far = socket.socketpair()
    with near, far:
        stalled = stream.Stream(near)
        stalled._tls = stream._Tls(Pki(tmp_path).client_tls(), "localhost")
        stalled.write(bytes(stream.MAX_HELD + 1))
        assert not stalled.is_unwritable
        stalled.write(b"more")
        assert stalled.is_unwritable


async def test_a_hosts_trailing_dot_is_left_out_of_sni(tmp_path, monkeypatch):
    pki, names = Pki(tmp_path), []
    tls = security.server_tls(pki.issue("csms.test"))
    tls.sni_callback = lambda _, name, __: names.append(name)
    async with serving(open_csms(), tls=tls) as url:
        resolving(monkeypatch, ("127.0.0.1", port_of(url)))
        async with Station("wss://csms.test./ocpp", "CP1", versions=[v16.VERSION], tls=pki.client_tls()) as station:
            assert (await station.call(transfer("x"))).data == "x"
    assert names == ["csms.test"]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("is_admitted", [True, False])
async def test_the_station_ends_tls_with_close_notify(tmp_path, version, is_admitted):
    pki = Pki(tmp_path)
    tls = pki.server_tls()
    tls.maximum_version = version

    def serve(listener):
        with tls.wrap_socket(listener.accept()[0], server_side=True, suppress_ragged_eofs=False) as peer:
            protocol = ServerProtocol(subprotocols=["ocpp1.6"])
            while data := peer.recv(4096):  # raises SSLEOFError if the stream just ends
                protocol.receive_data(data)
                for event in protocol.events_received():
                    if isinstance(event, Request):
                        protocol.send_response(protocol.accept(event) if is_admitted else protocol.reject(503, ""))
                peer.sendall(b"".join(protocol.data_to_send()))
            return protocol.close_rcvd and protocol.close_rcvd.code

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as threads:
        listener.settimeout(60)
        served, url = threads.submit(serve, listener), f"wss://127.0.0.1:{listener.getsockname()[1]}"
        options = {"versions": [v16.VERSION], "tls": pki.client_tls(), "limits": Limits(close_timeout=0.2)}
        async with Station(url, "CP1", backoff=Backoff(3600), **options) as station:
            await station.wait_for(StationState.CONNECTED if is_admitted else StationState.WAITING, timeout=20)
        assert await anyio.to_thread.run_sync(served.result, 60) == (1000 if is_admitted else None)
