"""The prompt of `ocppj serve`, in a pseudo-terminal."""

import json
import shlex
import signal

import psutil
import pytest

from tests.cli.pseudo_terminal import SERVE, terminal
from tests.support.network import charger, close_code
from tests.support.parties import ask, call, hear, until

UP, CTRL_C, CTRL_D, CTRL_Z = "\x1b[A", "\x03", "\x04", "\x1a"


@pytest.fixture
async def desk(tmp_path):
    """The terminal at its prompt, and a 1.6 station that is connected."""
    async with terminal(*SERVE, state=tmp_path) as screen, charger(await screen.url()) as station:
        await screen.shows("CP1: connected")
        await screen.prompt()
        yield screen, station


@pytest.mark.slow
async def test_a_command_is_completed_sent_and_answered(desk):
    screen, station = desk
    for keys, line in [("C\t", "CP1"), (" Rese\t", "CP1 Rese")]:
        screen.type(keys)
        await screen.shows(f"^> {line}$")
    await screen.shows(r"ReserveNow +Hold a place.*\n +Reset +Restart the station")
    for keys, line in [("t \t", "CP1 Reset type="), ("s\t", "CP1 Reset type=Soft")]:
        screen.type(keys)
        await screen.shows(f"^> {line}$")
    screen.type("\r")
    _, message_id, *request = await hear(station)
    assert request == ["Reset", {"type": "Soft"}]
    screen.type("stations\r")  # while the reply is outstanding
    await screen.shows(r"^CP1 +1\.6$")
    await station.send(json.dumps([4, message_id, "NotSupported", "", {}]))
    await screen.shows(r"^CP1 Reset was refused with NotSupported\n>\Z")


@pytest.mark.slow
async def test_traffic_and_log_records_scroll_above_the_line_being_typed(desk):
    screen, station = desk
    screen.type("CP1 Unl")
    await screen.prompt("CP1 Unl")
    for number in range(100):
        await ask(station, call(str(number), "DataTransfer", {"vendorId": "v", "data": f"\x1b[2J\x9b{number}"}))
    await station.close()
    await screen.shows(r'"\\u001b\[2J\\x9b99"}\nCP1 <- .*\n.* INFO CP1: disconnected.*\n(.*\n)?> CP1 Unl\Z')
    assert screen.text.count("CP1 Unl") == 1
    assert screen.text.count("CP1 -> DataTransfer") > 15


@pytest.mark.slow
async def test_a_mistake_sends_nothing_and_ends_a_paste(desk):
    screen, station = desk
    screen.type('\x1b[200~CP1 Reset {\n "type": "Hard"\n}\nCP1 Reset type=Warm\nCP1 ClearCache\x1b[201~\r')
    _, message_id, *request = await hear(station)
    await screen.shows("^type: expected one of Hard, Soft")
    await station.send(json.dumps([3, message_id, {"status": "Accepted"}]))
    await screen.shows("Accepted")
    screen.type("CP1 ClearCache")
    await screen.prompt("CP1 ClearCache")
    screen.type(CTRL_C)
    await screen.shows(r"^> CP1 ClearCache\n(.*\n)*>\Z")
    screen.type("CP1 GetLocalListVersion\r")
    assert (request, (await hear(station))[2]) == (["Reset", {"type": "Hard"}], "GetLocalListVersion")


@pytest.mark.slow
async def test_history_outlives_the_run_and_has_no_secret(desk, tmp_path):
    screen, _ = desk
    secret = "ChangeConfiguration key=AuthorizationKey value=hunter2"
    screen.type(f"CP1 ClearCache\rCP1 {secret}\rCP2 {secret}\rCP1 {secret} x=1\r# hunter2\rhunter2\r")
    await screen.shows(r"'hunter2' is neither.*\n(.*\n)*>\Z")
    screen.type(UP)
    await screen.prompt("hunter2")
    assert (tmp_path / "ocppj" / "history").read_text() == "CP1 ClearCache\n"
    async with terminal(*SERVE, state=tmp_path) as later:
        await later.prompt()
        later.type(UP)
        await later.prompt("CP1 ClearCache")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [CTRL_C, CTRL_D, "quit\r", signal.SIGINT, signal.SIGTERM])
async def test_each_way_to_stop_is_graceful_and_gives_the_terminal_back(desk, stop):
    screen, station = desk
    assert not screen.is_cooked
    (screen.type if isinstance(stop, str) else screen.child.send_signal)(stop)
    assert (await close_code(station), await screen.status(), screen.is_cooked) == (1001, 0, True)
    await screen.shows("CP1: disconnected")
    assert "Traceback" not in screen.text


@pytest.mark.slow
async def test_it_serves_in_the_background_of_a_shell_and_prompts_in_the_foreground(tmp_path):
    async with terminal("bash", "--norc", "--noprofile", "-i", state=tmp_path) as screen:
        screen.type(f"{shlex.join(SERVE)} &\r")
        async with charger(await screen.url()) as station:
            (server,) = psutil.Process(screen.child.pid).children()
            screen.type("echo $((6 * 7))\r")
            await screen.shows("42$")
            assert (await ask(station, call("1", "Heartbeat")))[0] == 3
            screen.type("fg\r")
            await screen.prompt()
            screen.type(f"CP1 Res{CTRL_Z}")
            await screen.shows(r"Stopped(.*\n)+\$\Z")
            screen.type("bg\r")
            await until(lambda: server.status() != psutil.STATUS_STOPPED)
            screen.type("echo $((7 * 7))\r")
            await screen.shows("49$")
            assert (await ask(station, call("2", "Heartbeat")))[0] == 3
            screen.type("fg\r")
            await screen.prompt("CP1 Res")
            screen.type(CTRL_Z)
            await screen.shows(r"(?s)Stopped.*Stopped.*\$\Z")
            screen.type('bg; kill %1; wait %1; echo "status $?"\r')
            assert await close_code(station) == 1001
            await screen.shows("status 0$")


async def test_a_terminal_is_left_alone_when_the_output_goes_elsewhere(tmp_path):
    async with terminal("sh", "-c", f"{shlex.join(SERVE)} | cat", state=tmp_path) as screen:
        async with charger(await screen.url()) as station:
            screen.type("quit\r")
            await screen.shows("^quit$")
            assert ((await ask(station, call("1", "Heartbeat")))[0], screen.is_cooked) == (3, True)


async def test_what_your_own_csms_prints_from_a_thread_stays_above_the_prompt(tmp_path):
    (tmp_path / "app.py").write_text(
        "import anyio, ocppj, ocppj.v16\n"
        "async def greet(connection):\n"
        "    await anyio.to_thread.run_sync(print, 'hello', connection.identity)\n"
        "csms = ocppj.Csms(versions=[ocppj.v16.VERSION], authenticate=ocppj.allow_anyone, on_connect=greet)\n"
    )
    async with terminal(*SERVE, "app:csms", "--console", state=tmp_path, cwd=tmp_path) as screen:
        await screen.prompt()
        async with charger(await screen.url()):
            await screen.shows(r"^hello CP1\n>\Z")


@pytest.mark.slow
async def test_ctrl_c_only_leaves_a_search_or_a_menu(desk):
    screen, station = desk
    for keys, shown in [("\x12", "reverse-i-search"), ("\t", "Stop the server")]:
        screen.type(keys)
        await screen.shows(shown)
        screen.type(CTRL_C)
        await screen.prompt()
    screen.type("CP1 ClearCache\r")
    assert (await hear(station))[2] == "ClearCache"


async def test_a_second_ctrl_c_does_not_wait_for_a_handler(tmp_path):
    (tmp_path / "app.py").write_text(
        "import anyio, ocppj\n"
        "from ocppj import v16\n"
        "class Slow(v16.HeartbeatHandler):\n"
        "    async def on_heartbeat(self, request, context):\n"
        "        print('handling')\n"
        "        await anyio.sleep_forever()\n"
        "csms = ocppj.Csms(Slow(), authenticate=ocppj.allow_anyone, limits=ocppj.Limits(grace=3600))\n"
    )
    async with terminal(*SERVE, "app:csms", "--console", state=tmp_path, cwd=tmp_path) as screen:
        async with charger(await screen.url()) as station:
            await station.send(call("1", "Heartbeat"))
            await screen.shows("handling")
            await screen.prompt()
            screen.type(CTRL_C)
            await until(lambda: not any(each.status == "LISTEN" for each in sockets_of(screen.child)))
            screen.type(CTRL_C)
            assert await screen.status() == 0


def sockets_of(child):
    return psutil.Process(child.pid).net_connections("tcp")
