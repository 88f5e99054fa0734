"""The station's WebSocket, against servers that misbehave."""

import asyncio
import json
import logging
import re
import tracemalloc
import zlib

import anyio
import pytest
from websockets.asyncio.server import serve

from ocppj import (
    CallTimeout,
    ConnectionLost,
    Limits,
    LocalController,
    NotConnected,
    Station,
    StationState,
    allow_anyone,
    v16,
    v201,
)
from tests.connections.servers import AGREED, DEFLATE, UPGRADE, facing, from_server, why_it_ended
from tests.support.network import deflated, ending_in_final_blocks, free_port, serving
from tests.support.parties import QUICK, open_csms, transfer, transfer_call, until


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"headers": ""}, "agreed to none of ocpp1.6"),
        ({"headers": "Sec-WebSocket-Protocol: ocpp2.1\r\n"}, "not offered"),
        ({"headers": AGREED + "Sec-WebSocket-Extensions: other\r\n"}, "not offered"),
        ({"headers": DEFLATE.replace("deflate", "deflate; server_max_window_bits=99")}, "window"),
        ({"headers": DEFLATE, "compression": False}, "not offered"),
        ({"headers": DEFLATE.replace("deflate", "deflate; other=1")}, "parameter"),
        ({"upgrade": UPGRADE.replace("WebSocket", "h2c")}, "Upgrade header"),
        ({"upgrade": "Connection: Upgrade\r\n"}, "Upgrade header"),
        ({"upgrade": "Upgrade: websocket\r\nConnection: close\r\n"}, "Connection header"),
        ({"accept": str}, "Accept is wrong"),
    ],
)
async def test_a_bad_handshake_is_a_failure_that_names_its_cause(options, cause):
    async with facing(**options) as (station, _):
        assert cause in await why_it_ended(station)
        assert isinstance(station.last_failure, NotConnected)


async def test_it_connects_once_the_server_is_there_and_again_after_a_restart():
    port = free_port()
    async with Station(f"ws://127.0.0.1:{port}", "CP1", versions=[v201.VERSION, v16.VERSION], backoff=QUICK) as station:
        assert "cannot connect" in await why_it_ended(station)
        for _ in range(2):
            async with serving(open_csms(), port=port):
                assert (await station.call(transfer("x"))).data == "x"
                assert station.version is v16.VERSION
            await why_it_ended(station)


@pytest.mark.slow
@pytest.mark.parametrize("compression", [True, False])
async def test_compression_and_a_clean_close_against_websockets(compression):
    seen = []

    async def answer(socket):
        async for message in socket:
            await socket.send(json.dumps([3, json.loads(message)[1], {"status": "Accepted", "data": "é" * 200_000}]))
        seen.append((bool(socket.protocol.extensions), socket.close_code))

    async with serve(answer, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with Station(url, "CP1", versions=[v16.VERSION], compression=compression) as station:
            for _ in range(30):  # more than the limit in all: it is counted for each message
                assert len((await station.call(transfer("y" * 1000))).data) == 200_000
    assert seen == [(compression, 1000)]


@pytest.mark.parametrize(
    "url",
    [
        "ws://127.0.0.01:9",
        "ws://[::1",
        "ws://[x]",
        "ws://a b",
        "ws://a..b",
        "ws://xn--a",
        "ws://user:s3cret",
        "ws://:9",
    ],
)
def test_a_bad_url_is_a_value_error_at_construction(url):
    with pytest.raises(ValueError, match="^the URL(?!.*s3cret)"):
        Station(url, "CP1", versions=[v16.VERSION])
    with pytest.raises(ValueError, match="^the URL"):
        LocalController(url, authenticate=allow_anyone)


async def test_no_library_logs_the_query(caplog):
    caplog.set_level(logging.DEBUG)
    targets = []
    async with serving(open_csms(prepare=lambda request: targets.append(request.target) or request)) as url:
        async with Station(f"{url}?token=s3cret", "CP1", versions=[v16.VERSION]) as station:
            await station.call(v16.HeartbeatRequest())
    assert targets == ["/ocpp/CP1?token=s3cret"]
    assert ("httpx" in caplog.text, "s3cret" in caplog.text) == (True, False)


async def test_a_compressed_message_may_end_in_a_final_block():
    texts = [f'[2,"{number}","ClearCache",{{}}]'.encode() for number in range(5)]
    async with facing(DEFLATE) as (_, server):
        inflater = zlib.decompressobj(-15)
        for number, packed in enumerate(ending_in_final_blocks(texts)):
            server.write(from_server(packed, compressed=True))
            reply = inflater.decompress((await server.frame())[1] + b"\0\0\xff\xff")
            assert json.loads(reply)[:3] == [4, str(number), "NotSupported"]


async def test_a_ping_between_compressed_fragments():
    packed = deflated(transfer_call("a", "x" * 500).encode())
    async with facing(DEFLATE) as (_, server):
        server.write(from_server(b"first", 9) + from_server(packed[:9], fin=False, compressed=True))
        server.write(from_server(b"second", 9) + from_server(packed[9:], 0))
        assert [await server.frame(), await server.frame()] == [(10, b"first"), (10, b"second")]
        assert (await server.frame())[0] == 1


@pytest.mark.parametrize(
    ("frames", "code", "cause"),
    [
        (from_server(b"x" * 1001), 1009, "over 1000 bytes"),
        (from_server(b"x" * 600, 2, fin=False) + from_server(b"x" * 600, 0), 1009, "over 1000 bytes"),
        (from_server(deflated(bytes(50_000_000)), compressed=True), 1009, "over 1000 bytes"),
        (from_server(b"\xff\xff", compressed=True), 1007, "cannot be inflated"),
        (from_server(deflated(b'[3,"a",{}]'), compressed=True) + from_server(b"\xff\xff", 0), 1002, "CONTINUATION"),
        (from_server((1001).to_bytes(2), 8), 1001, ""),
    ],
    ids=["large", "fragments", "bomb", "not deflate", "stray fragment", "close"],
)
async def test_what_ends_a_connection(frames, code, cause):
    async with facing(DEFLATE, limits=Limits(message_size=1000, close_timeout=60)) as (station, server):
        await station.wait_for(StationState.CONNECTED)
        tracemalloc.start()
        try:
            server.write(frames)
            assert await server.close_code() == code
            assert tracemalloc.get_traced_memory()[1] < 5_000_000
        finally:
            tracemalloc.stop()
        server.writer.close()
        assert re.search(f"{code}.*{cause}", await why_it_ended(station))


async def test_pings_can_be_turned_on_while_it_runs_and_find_a_dead_server(skip):
    async with facing(ping_interval=0, ping_timeout=100) as (station, server):
        await station.wait_for(StationState.CONNECTED)
        with pytest.raises(ValueError, match="ping_interval"):
            station.ping_interval = -1
        station.ping_interval = 0.01
        for sign in (from_server(b"", 10), from_server(b'[3,"x",{}]'), b""):
            assert (await server.frame())[0] == 9
            server.write(sign)
        await anyio.wait_all_tasks_blocked()
        await skip(100)
        assert "did not answer a ping" in await why_it_ended(station)
        assert station.ping_interval == 0.01


async def test_pings_keep_their_interval_when_it_is_shorter_than_the_timeout():
    async with facing(ping_interval=0.01, ping_timeout=3600) as (_, server):
        for _ in range(3):
            assert (await server.frame())[0] == 9
            server.write(from_server(b"", 10))


async def test_a_server_that_never_reads_is_dropped():
    async with facing(limits=Limits(send_timeout=0.2)) as (station, _):
        with pytest.raises(ConnectionLost, match="stopped reading"):
            await station.call(transfer("x" * 2**25))


async def test_a_call_cancelled_at_any_point_leaves_the_stream_whole():
    async with serving(open_csms()) as url, Station(url, "CP1", versions=[v16.VERSION]) as station:
        await station.wait_for(StationState.CONNECTED)
        for steps in range(20):
            task = asyncio.create_task(station.call(transfer(str(steps) * 100_000)))
            for _ in range(steps):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            assert (await station.call(transfer("whole"))).data == "whole"
        assert station.last_failure is None
        with pytest.raises(CallTimeout):
            await station.call(transfer("x"), timeout=1e-9)


@pytest.mark.slow
async def test_more_than_100_stations_in_one_process():
    csms = open_csms()

    async def stay(url, identity):
        async with Station(url, identity, versions=[v16.VERSION]):
            await anyio.sleep_forever()

    async with serving(csms) as url, anyio.create_task_group() as tasks:
        for number in range(120):
            tasks.start_soon(stay, url, f"CP{number}")
        await until(lambda: len(csms.connections) == 120)
        tasks.cancel_scope.cancel()


async def test_a_station_on_trio_over_a_real_socket():
    async def on_trio(url):
        async with Station(url, "CP1", versions=[v16.VERSION]) as station:
            return await station.call(transfer("x" * 200_000))

    async with serving(open_csms()) as url:
        response = await anyio.to_thread.run_sync(lambda: anyio.run(on_trio, url, backend="trio"))
    assert len(response.data) == 200_000
