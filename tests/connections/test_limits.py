"""Sizes, times and pings on the server's side."""

import json
import tracemalloc
from contextlib import suppress

import anyio
import pytest

from ocppj import CallTimeout, ConnectionLost, Limits, NotConnected, Station, v16
from tests.support.network import charger, close_code, deflated, serving, upgrade, wire, ws_frame
from tests.support.parties import Hold, admitting, ask, call, echo, handler, open_csms, transfer, transfer_call, until
from tests.support.pki import Pki

DEFLATE = upgrade("Sec-WebSocket-Extensions: permessage-deflate\r\n")


def of_size(size):
    return transfer_call("a", "x" * (size - len(transfer_call("a", ""))))


@pytest.mark.slow
@pytest.mark.parametrize("compression", [None, "deflate"])
@pytest.mark.parametrize("pieces", [1, 2])
async def test_the_size_limit_is_4_mib_after_inflation_and_disturbs_no_one_else(host, compression, pieces):
    async with (
        serving(open_csms(), host) as url,
        charger(url, compression=compression) as socket,
        charger(url, "B") as other,
    ):
        assert (await ask(socket, of_size(4 * 2**20)))[0] == 3
        text = of_size(4 * 2**20 + 1)
        await socket.send(text if pieces == 1 else [text[: 2**21], text[2**21 :]])
        assert await close_code(socket) == 1009
        assert (await ask(other, call("a", "Heartbeat")))[0] == 3


async def test_inflation_stays_bounded_when_the_fragments_so_far_fill_the_limit_exactly():
    bomb = deflated(bytes(900_000))
    async with serving(open_csms(limits=Limits(message_size=2000))) as url, wire(url, DEFLATE) as socket:
        tracemalloc.start()
        try:
            socket.write(ws_frame(deflated(b"x" * 2000, is_last=False), fin=False, compressed=True) + ws_frame(bomb, 0))
            assert await socket.close_code() == 1009
            assert tracemalloc.get_traced_memory()[1] < 600_000
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("ending", [b"", ws_frame((1000).to_bytes(2), 8)], ids=["it stays", "it closes"])
async def test_many_large_messages_in_one_read_are_inflated_a_few_at_a_time_and_none_is_lost(ending):
    sizes, limits = [], Limits(bytes_per_second=2**40)
    csms = open_csms(limits=limits, observer=lambda frame: sizes.append(len(frame.data)))
    frame = ws_frame(deflated(b'[3,"unasked",{%s}]' % (b" " * 2**18)), compressed=True)
    async with serving(csms) as url, wire(url, DEFLATE) as socket:
        tracemalloc.start()
        try:
            socket.write(frame * 200 + ending)
            await until(lambda: len(sizes) == 200 and bool(csms.connections) != bool(ending))
            assert tracemalloc.get_traced_memory()[1] < 2**24  # of 50 MiB
        finally:
            tracemalloc.stop()


async def test_what_is_still_unparsed_when_the_socket_is_lost_is_received():
    seen, reasons = [], []

    async def left(connection, reason):
        reasons.append(reason)

    csms = open_csms(observer=seen.append, on_disconnect=left)
    frame = ws_frame(deflated(b'[3,"unasked",{%s}]' % (b" " * 2**17)), compressed=True)
    async with serving(csms) as url, wire(url, DEFLATE):
        await until(lambda: csms.connections)
        websocket = csms.connections["CP1"]._session.channel.transport.transport
        websocket.parse(frame * 150)  # as one read
        websocket._stream.abort()
        await until(lambda: reasons)
    assert (len(seen), reasons) == (150, ["the connection was lost"])


@pytest.mark.parametrize(
    ("request_", "frames", "code"),
    [
        (None, ws_frame(b"\xff"), 1007),
        (None, ws_frame(b"x", masked=False), 1002),
        (None, ws_frame(b"x", compressed=True), 1002),
        (None, ws_frame(b"x", 0), 1002),
        (None, ws_frame(b"x", fin=False) + ws_frame(b"x"), 1002),
        (DEFLATE, ws_frame(b"\xff\xff", compressed=True), 1002),
    ],
    ids=range(6),
)
async def test_a_broken_websocket_frame_closes_the_connection(request_, frames, code):
    csms = open_csms()
    async with serving(csms) as url, wire(url, request_) as socket:
        socket.write(frames)
        assert await socket.close_code() == code
        await until(lambda: not csms.connections)


@pytest.mark.parametrize("size", [1001, 100_000])
async def test_nothing_of_a_refused_frame_or_behind_it_is_handled(size):
    frames = []
    csms = open_csms(limits=Limits(message_size=1000), observer=frames.append)
    async with serving(csms) as url, wire(url) as socket:
        await until(lambda: csms.connections)
        transport = csms.connections["CP1"]._session.channel.transport
        data = ws_frame(of_size(size).encode()) + ws_frame(call("b", "Heartbeat").encode())
        for piece in (data[:500], data[500:-1], data[-1:]):  # as reads that come before the socket is closed
            transport.transport.parse(piece)
        assert await socket.close_code() == 1009
        await until(lambda: not csms.connections)
    assert frames == []


async def test_a_local_list_of_10000_entries_passes(host):
    info = v16.IdTagInfo(status="Accepted", parent_id_tag="PARENT")
    entries = [v16.AuthorizationData(id_tag=f"TAG{number}", id_tag_info=info) for number in range(10_000)]
    request, received = (
        v16.SendLocalListRequest(list_version=1, update_type="Full", local_authorization_list=entries),
        [],
    )

    def store(request, context):
        received.append(request)
        return v16.SendLocalListResponse(status="Accepted")

    csms = open_csms()
    async with serving(csms, host) as url, Station(url, "CP1", handler(v16.SendLocalListHandler, store)) as station:
        assert len((await station.call(transfer("x" * 10**6))).data) == 10**6
        await csms.call("CP1", request)
    assert received == [request]


@pytest.mark.slow
async def test_a_burst_of_calls_is_answered_in_order(host):
    async with serving(open_csms(limits=Limits(incoming_calls=5000)), host) as url, wire(url) as socket:
        socket.write(b"".join(ws_frame(transfer_call(str(number), "x" * 100).encode()) for number in range(3000)))
        assert [json.loads((await socket.frame())[1])[:2] for _ in range(3000)] == [[3, str(n)] for n in range(3000)]


@pytest.mark.slow
async def test_a_peer_that_never_reads_is_dropped(host):
    reasons = []

    async def left(connection, reason):
        reasons.append(reason)

    csms = open_csms(limits=Limits(send_timeout=0.2, close_timeout=0.1), on_disconnect=left)
    async with serving(csms, host) as url, wire(url), charger(url, "B") as other:
        await until(lambda: len(csms.connections) == 2)
        with anyio.fail_after(120):
            while not reasons:
                with suppress(CallTimeout, ConnectionLost, NotConnected):
                    await csms.call("CP1", transfer("x" * 2**23), timeout=1)
                await anyio.lowlevel.checkpoint()
        assert (reasons, list(csms.connections)) == (["the peer stopped reading"], ["B"])
        assert (await ask(other, call("a", "Heartbeat")))[0] == 3


async def test_a_slow_reader_is_not_dropped(skip):
    csms, size = open_csms(limits=Limits(send_timeout=80, call_timeout=3600), ping_interval=0), 2**25
    async with serving(csms) as url, wire(url) as socket, anyio.create_task_group() as tasks:
        await until(lambda: csms.connections)
        tasks.start_soon(csms.call, "CP1", transfer("x" * size))
        for _ in range(32):
            await socket.reader.readexactly(size // 32)
            await skip(5)
        assert "CP1" in csms.connections
        tasks.cancel_scope.cancel()


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"GET /ocpp/CP1 HT", b""),
        (b"nonsense\r\n\r\n", b"400"),
        (b"GET / HTTP/1.1\r\n\r\n", b"426"),
        (b"x" * 17_000, b"431"),
    ],
    ids=range(4),
)
async def test_a_slow_or_bad_handshake_is_ended(sent, status):
    limits = Limits(handshake_timeout=60 if status else 0.2)
    async with serving(open_csms(limits=limits)) as url, wire(url, b"") as socket:
        socket.write(sent)
        with anyio.fail_after(20):
            assert (await socket.reader.read())[9:12] == status


async def test_a_frame_sent_before_the_handshake_is_answered_is_not_lost():
    async with serving(open_csms()) as url, wire(url, upgrade() + ws_frame(of_size(9000).encode())) as socket:
        assert json.loads((await socket.frame())[1])[:2] == [3, "a"]


async def test_pings_find_a_half_open_connection_unless_they_are_off_for_the_station():
    quiet = open_csms(ping_interval=0.01, ping_timeout=0.01, authenticate=admitting(ping_interval=0))
    watchful = open_csms(authenticate=admitting(ping_interval=0.1, ping_timeout=0.1))
    async with (
        serving(quiet) as quiet_url,
        serving(watchful) as url,
        wire(quiet_url),
        wire(url) as socket,
    ):
        assert (await socket.frame())[0] == 9
        await until(lambda: not watchful.connections)
        assert "CP1" in quiet.connections


@pytest.mark.parametrize(
    "sign", [ws_frame(b"", 10), ws_frame(b"odd", 10), ws_frame(b"", 9), ws_frame(b'[3,"x",{}]')], ids=range(4)
)
async def test_any_frame_is_a_sign_of_life(sign):
    """A second ping is sent only once the first has been answered."""
    csms = open_csms(ping_interval=0.01, ping_timeout=3600)
    async with serving(csms) as url, wire(url) as socket:
        for _ in range(3):
            while (await socket.frame())[0] != 9:
                pass
            socket.write(sign)
        assert "CP1" in csms.connections


@pytest.mark.parametrize("engine", ["websockets", "picows"])
async def test_each_released_name_of_an_engine_serves_and_another_is_refused(engine):
    csms = open_csms()
    async with serving(csms, engine=engine) as url, charger(url) as socket:
        assert (await ask(socket, call("a", "Heartbeat")))[0] == 3
    with pytest.raises(ValueError, match="engine"):
        await csms.serve("127.0.0.1", 0, engine="other")


def test_the_built_in_server_says_that_it_needs_asyncio():
    with pytest.raises(RuntimeError, match="needs asyncio"):
        anyio.run(open_csms().serve, "127.0.0.1", 0, backend="trio")


async def test_calls_and_a_close_in_one_packet_are_all_handled():
    hold = Hold()
    hold.release()
    async with serving(open_csms(echo(before=hold))) as url, wire(url) as socket:
        calls = [ws_frame(transfer_call(name, name).encode()) for name in "abc"]
        socket.write(b"".join([*calls, ws_frame((1000).to_bytes(2), 8)]))
        assert await socket.close_code() == 1000
        await until(lambda: hold.finished == ["a", "b", "c"])


async def test_a_message_that_is_not_written_yet_goes_out_before_the_close():
    csms = open_csms()
    async with serving(csms) as url, wire(url) as socket:
        await until(lambda: csms.connections)
        transport = csms.connections["CP1"]._session.channel.transport
        await transport.send("first")
        await transport.send(b"second")
        transport._start_closing(1000, "")
        assert [await socket.frame(), await socket.frame(), await socket.close_code()] == [
            (1, b"first"),
            (2, b"second"),
            1000,
        ]


@pytest.mark.parametrize("has_tls", [False, True])
async def test_a_station_that_once_sent_a_large_message_does_not_hold_its_memory(has_tls, tmp_path):
    pki = Pki(tmp_path)
    frame = ws_frame(call("a", "Heartbeat").replace("{}", "{" + " " * 2**21 + "}").encode())
    small = ws_frame(call("b", "Heartbeat").encode())
    async with (
        serving(open_csms(limits=Limits(bytes_per_second=2**40)), tls=pki.server_tls() if has_tls else None) as url,
        wire(url, tls=pki.client_tls() if has_tls else None) as socket,
    ):
        tracemalloc.start()
        try:
            for data, replies in [(frame + small, 2), (frame, 1), (small, 1)]:
                socket.writer.write(data)
                assert [json.loads((await socket.frame())[1])[0] for _ in range(replies)] == [3] * replies
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
    assert held < 2**20
