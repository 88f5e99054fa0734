"""`ocppj serve` with a standard input that is not a terminal."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import asynccontextmanager

import anyio
import pytest

from ocppj import v16
from tests.support.network import charger, close_code, serving
from tests.support.parties import ask, booting, call, hear, open_csms
from tests.support.processes import line_from, process
from tests.support.projects import Project, closed

SERVE = (sys.executable, "-m", "ocppj", "serve", "--port", 0)
APP = """
from ocppj import Csms, LocalController, allow_anyone, rules, v16
from ocppj.testing import accepting
import os

async def fail(call, proceed):
    if call.action == "ClearCache":
        raise KeyError("mine")
    return await proceed(call.request)

csms = Csms(
    versions=[v16.VERSION], authenticate=allow_anyone, middleware=[fail], observer=lambda frame: print("own observer")
)
strict = Csms(accepting(v16.VERSION, "csms"), authenticate=allow_anyone, middleware=[rules.enforce])
controller = LocalController(os.environ.get("UPSTREAM", "ws://127.0.0.1:1"), authenticate=allow_anyone)
"""


@asynccontextmanager
async def scripted(script, *arguments, **options):
    async with process(*SERVE, *arguments, stdin=subprocess.PIPE, stderr=subprocess.STDOUT, **options) as child:
        child.stdin.write(script if isinstance(script, bytes) else script.encode())
        child.stdin.close()
        yield child, await url_of(child)


async def url_of(child):
    return re.search(r"ws://[\d.:]+", await line_from(child))[0]


async def ending(child):
    with anyio.fail_after(60):
        return (await child.stdout.read()).decode(), await child.wait()


async def first_command(station):
    """A station that has had an answer is not given time to boot."""
    await station.send(call("early", "Heartbeat"))
    frames = [await hear(station), await hear(station)]
    return next(frame for frame in frames if frame[0] == 2)


async def answer(station, reply):
    _, message_id, action, payload = await hear(station)
    await station.send(json.dumps([3, message_id, reply]))
    return action, payload


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app.py").write_text(APP)
    return tmp_path


@pytest.mark.slow
async def test_each_line_waits_for_its_station_and_its_reply_and_then_the_server_goes_on():
    script = "# a comment\n\nCP1 RemoteStartTransaction idTag=04A2 connectorId=1\nCP2 Reset type=OnIdle"
    async with scripted(script) as (child, url), charger(url, "CP2", ["ocpp2.0.1"]) as second, charger(url) as first:
        _, message_id, *request = await hear(first)
        assert request == ["RemoteStartTransaction", {"idTag": "04A2", "connectorId": 1}]
        assert (await ask(second, call("not yet", "Heartbeat")))[:2] == [3, "not yet"]
        await first.send(json.dumps([3, message_id, {"status": "Accepted"}]))
        assert await answer(second, {"status": "Scheduled"}) == ("Reset", {"type": "OnIdle"})
        assert (await ask(second, call("after", "Heartbeat")))[:2] == [3, "after"]
        child.send_signal(signal.SIGTERM)
        output, status = await ending(child)
    assert ('CP2 ->   {"status":"Scheduled"}' in output, status) == (True, 0)


@pytest.mark.slow
async def test_failed_lines_are_named_and_decide_the_exit_code_of_quit():
    script = "CP1 Reset\nCP1 ClearCache\nCP1 ClearCache\nCP1 ClearCache\nstations\nquit\n"
    async with scripted(script) as (child, url), charger(url) as station:
        await station.send(json.dumps([4, (await first_command(station))[1], "NotSupported", "", {}]))
        await answer(station, {"wrong": 1})
        await hear(station)
        await station.close()
        output, status = await ending(child)
    assert "line 1: type: required property is missing" in output
    assert "line 2: CP1 ClearCache was refused with NotSupported\n" in output
    assert "line 3: CP1 ClearCache got an invalid response: " in output
    assert "line 4: CP1 ClearCache failed: " in output
    assert status == 1


@pytest.mark.slow
async def test_mistakes_that_need_no_station():
    script = b"CP9 Reset\nstatoins\nsleep x\nquit now\nCP9 x='\n\xff\n" + b"x" * 2**21 + b"\nReset type=Soft\nquit"
    async with scripted(script, "--timeout", 0.1) as (child, _):
        output, status = await ending(child)
    assert status == 1
    assert output.splitlines() == [
        "line 1: 'CP9' is not connected",
        "line 2: 'statoins' is neither a command nor a connected station; did you mean stations?",
        "line 3: expected: sleep SECONDS, with at most 86400",
        "line 4: nothing follows quit; put a station of that name in quotes",
        "line 5: a quote is not closed",
        "line 6: the line is not UTF-8",
        "line 7: a line has at most 1048576 characters",
        "line 8: the station comes first, as in: CP1 Reset",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_a_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "script").write_bytes("stations\r\nsleep 0.01\r\nhelp\r\nquit\r\n".encode(encoding))
    with (tmp_path / "script").open() as file:
        async with process(*SERVE, stdin=file) as child:
            output, status = await ending(child)
    assert ("No station is connected.\nSTATION ACTION" in output, status) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stdin", "stop"),
    [(stdin, signal.SIGINT) for stdin in ("</dev/null", "<&-", "0>/dev/null", "idle", "non-blocking")]
    + [("idle", signal.SIGTERM)],
)
async def test_with_nothing_to_read_it_serves_until_a_signal(stdin, stop):
    reading, writing = os.pipe()
    os.set_blocking(reading, stdin != "non-blocking")
    shell = ("sh", "-c", f'exec "$@" {stdin if "/" in stdin or "&" in stdin else ""}', "sh")
    with os.fdopen(reading), os.fdopen(writing, "w"):
        async with process(*shell, *SERVE, stdin=reading) as child, charger(await url_of(child)) as station:
            assert (await ask(station, call("1", "Heartbeat")))[0] == 3
            child.send_signal(stop)
            assert (await close_code(station), (await ending(child))[1]) == (1001, 0)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["app:csms"], ["--no-console"]])
async def test_a_console_that_is_off_leaves_standard_input_unread(app, arguments):
    (app / "script").write_text("quit\n")
    with (app / "script").open() as file:
        async with process(*SERVE, *arguments, stdin=file, cwd=app) as child, charger(await url_of(child)) as station:
            await ask(station, call("1", "Heartbeat"))
            child.send_signal(signal.SIGTERM)
            assert ((await ending(child))[1], os.lseek(file.fileno(), 0, os.SEEK_CUR)) == (0, 0)


@pytest.mark.slow
async def test_your_own_csms_with_a_console_and_a_recording(app):
    script = "CP1 ClearCache\nCP1 ChangeConfiguration key=AuthorizationKey value=hunter2\nquit\n"
    async with scripted(script, "app:csms", "--console", "--record", "frames", cwd=app) as (child, url):
        async with charger(url) as station:
            assert (await answer(station, {"status": "Accepted"}))[1]["value"] == "hunter2"
            output, _ = await ending(child)
    entries = [json.loads(line) for line in (app / "frames").read_text().splitlines()]
    assert [(each["direction"], json.loads(each["frame"])[-1]) for each in entries] == [
        ("to_station", {"key": "AuthorizationKey", "value": "***"}),
        ("from_station", {"status": "Accepted"}),
    ]
    assert (output.count("own observer"), "hunter2" in output) == (2, False)
    assert re.search("KeyError: 'mine'.*line 1: CP1 ClearCache failed.*CP1 <- ChangeConfiguration", output, re.S)


@pytest.mark.slow
async def test_a_broken_rule_is_shown_and_the_command_is_still_sent():
    script = "CP1 UnlockConnector connectorId=0\nCP1 DataTransfer vendorId=v\nquit"
    async with scripted(script) as (child, url), charger(url) as station:
        await ask(station, call("1", "Authorize", {"idTag": "é"}))
        assert await answer(station, {"status": "Unlocked"}) == ("UnlockConnector", {"connectorId": 0})
        await answer(station, {"status": "UnknownVendorId", "data": "x"})
        output, status = await ending(child)
    assert (re.findall(r"^CP1    breaks a rule at (\w+): .* \((.*)\)$", output, re.M), status) == (
        [("idTag", "section 2.2"), ("connectorId", "section 6.53"), ("data", "section 4.3")],
        0,
    )


@pytest.mark.slow
async def test_a_command_that_your_own_csms_keeps_back_is_not_blamed_on_the_station(app):
    script = "CP1 UnlockConnector connectorId=0\nquit"
    async with scripted(script, "app:strict", "--console", cwd=app) as (child, url), charger(url) as station:
        await ask(station, call("1", "Heartbeat"))
        output, status = await ending(child)
    assert ("line 1: CP1 UnlockConnector was not sent: connectorId: " in output, status) == (True, 1)


@pytest.mark.slow
async def test_a_local_controller_takes_commands(app):
    async with serving(open_csms(booting(), versions=[v16.VERSION])) as upstream:
        options = {"cwd": app, "env": os.environ | {"UPSTREAM": upstream}}
        async with scripted("CP1 Reset type=Soft\nstations\nquit", "app:controller", "--console", **options) as served:
            async with charger(served[1]) as station:
                assert await answer(station, {"status": "Accepted"}) == ("Reset", {"type": "Soft"})
                output, status = await ending(served[0])
    assert ("CP1      1.6\n" in output, status) == (True, 0)


@pytest.mark.slow
async def test_your_own_bindings_give_the_actions_and_their_help(tmp_path):
    request = closed(["times"], times={"type": "integer", "description": "How often the lamp flashes."})
    files = {"actions/BlinkRequest.json": request, "actions/BlinkResponse.json": closed()}
    files["actions/actions.json"] = {"Blink": {"sender": "csms"}}
    project = Project(tmp_path, 'versions = ["1.6"]\nschemas = ["actions"]', files).generate()
    script = "help Blink\nhelp BlinkRepeat\nCP1 Blink times=3\nquit"
    async with scripted(script, "--bindings", project.output) as (child, url), charger(url) as station:
        _, message_id, *request = await first_command(station)
        assert request == ["Blink", {"times": 3}]
        await station.send(json.dumps([3, message_id, {}]))
        output, status = await ending(child)
    assert ("How often the lamp flashes." in output, "BlinkRepeat in OCPP 1.6" in output, status) == (True, True, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "error"), [(["--timeout", "nan"], "--timeout must be"), (["--record", "."], "cannot record to .")]
)
def test_a_wrong_option_is_one_line(arguments, error):
    result = subprocess.run([*map(str, SERVE), *arguments], capture_output=True, text=True, timeout=60, check=False)
    assert (result.returncode, result.stderr.count("\n"), error in result.stderr) == (2, 1, True)
