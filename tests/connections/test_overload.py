"""More stations than the server can check, hold or open files for."""

import subprocess
from contextlib import AsyncExitStack
from itertools import count

import anyio
import pytest

from ocppj import Admission, Handshake, Limits, LocalController, NotConnected, Unauthorized, allow_anyone, security, v16
from ocppj.security import passwords
from ocppj.testing import connect_raw
from tests.connections.admitting import basic
from tests.support.network import charger, refusal, serving, upgrade, wire
from tests.support.parties import ask, call, open_csms, outcome, until, virtual_clock
from tests.support.processes import line_from, python

NUMBERS = count()


def stored():
    """A hash that no test has used, and that the scrypt of `hashes` gives for the password `right`."""
    return f"scrypt${2 + next(NUMBERS)}$8$1${'A' * 22}==${'A' * 43}="


class Hashes:
    def __init__(self):
        self.passwords = []
        self.wait = lambda: anyio.sleep(0.05)

    async def __call__(self, secret, salt, cost):
        self.passwords.append(secret)
        with anyio.CancelScope(shield=True):  # as a thread is
            await self.wait()
        return bytes(32) if secret.startswith(b"right") else b"wrong"


@pytest.fixture
def hashes(monkeypatch):
    monkeypatch.setattr(passwords, "_scrypt", Hashes())
    monkeypatch.setattr(passwords.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    return passwords._scrypt


async def checking(handshake):
    await security.check_password(handshake, stored())
    return Admission()


@pytest.mark.slow
@virtual_clock
@pytest.mark.parametrize("patience", [10, 3])
async def test_under_threefold_overload_the_hashes_go_to_stations_that_get_in(hashes, patience):
    csms, results = open_csms(authenticate=checking), []

    async def arrive(identity):
        began = anyio.current_time()
        async with connect_raw(csms, identity, v16.VERSION, password="right"):
            return anyio.current_time() - began

    async with anyio.create_task_group() as tasks:
        for number in range(120 * 15):  # two threads check 40 a second
            tasks.start_soon(outcome, results, arrive(f"CP{number}"))
            await anyio.sleep(1 / 120)
    in_time = [each for each in results if isinstance(each, float) and each < patience]
    assert len(hashes.passwords) >= 40 * 15
    assert len(in_time) >= 0.8 * len(hashes.passwords)
    assert all(isinstance(each, float) or (isinstance(each, NotConnected) and "503" in str(each)) for each in results)


@pytest.mark.slow
@virtual_clock
async def test_a_burst_that_can_be_checked_in_time_all_gets_in(hashes):
    csms, results = open_csms(authenticate=checking), []

    async def arrive(identity):
        async with connect_raw(csms, identity, v16.VERSION, password="right"):
            pass

    async with anyio.create_task_group() as tasks:
        for number in range(300):
            tasks.start_soon(outcome, results, arrive(f"CP{number}"))
    assert results == [None] * 300


async def test_no_hash_is_spent_on_a_station_that_has_left(hashes, caplog):
    release, entered = anyio.Event(), []
    hashes.wait = release.wait

    async def authenticate(handshake):
        entered.append(handshake)
        return await checking(handshake)

    async def stay(url, identity):
        async with charger(url, identity, open_timeout=60, **basic(f"{identity}:right".encode())):
            pass

    csms = open_csms(authenticate=authenticate, limits=Limits(handshake_timeout=60))
    async with serving(csms) as url, anyio.create_task_group() as tasks:
        for identity in "ABC":
            tasks.start_soon(stay, url, identity)
        await until(lambda: len(entered) == 3)
        async with wire(url, b"") as leaver:
            leaver.write(upgrade("Authorization: Basic Q1AxOmxlYXZlcg==\r\n"))
            await until(lambda: len(entered) == 4)
            leaver.writer.write_eof()
            await leaver.reader.read()
        release.set()
    assert hashes.passwords == [b"right"] * 3
    assert "left before its password was checked" in caplog.text


async def test_a_verified_password_is_remembered_for_its_hash_alone(hashes, monkeypatch):
    monkeypatch.setattr(passwords, "_REMEMBERED", 2)
    monkeypatch.setattr(passwords, "_verified", type(passwords._verified)())
    hashes.wait = anyio.lowlevel.checkpoint

    async def costs(password, stored):
        before = len(hashes.passwords)
        await security.check_password(Handshake(identity="a", password=password), stored)
        return len(hashes.passwords) - before

    first, second, third = stored(), stored(), stored()
    assert [await costs(b"right", each) for each in (first, first, second, first)] == [1, 0, 1, 0]
    for _ in range(2):
        with pytest.raises(Unauthorized):
            await costs(b"wrong", first)
    with pytest.raises(Unauthorized):
        await costs(b"right", first.replace("A=", "B=").replace("A" * 42, "B" * 42))
    assert [await costs(b"right", each) for each in (third, first, second)] == [1, 0, 1]
    assert len(passwords._verified) == 2
    assert b"right" not in b"".join(passwords._verified)


@pytest.mark.parametrize("is_relayed", [False, True])
async def test_past_the_limit_a_new_station_gets_503_and_a_known_one_may_reconnect(host, is_relayed, caplog):
    limits, asked = Limits(connections=2), []

    async def authenticate(handshake):
        asked.append(handshake.identity)
        return Admission()

    server = open_csms() if is_relayed else open_csms(authenticate=authenticate, limits=limits)
    async with AsyncExitStack() as stack:
        url = await stack.enter_async_context(serving(server, host))
        if is_relayed:
            server = LocalController(url, authenticate=authenticate, limits=limits)
            url = await stack.enter_async_context(serving(server))
        async with charger(url, "A"), charger(url, "B"):
            assert (await refusal(url, "C")).status_code == 503
            async with charger(url, "A") as again:
                assert (await ask(again, call("a", "Heartbeat")))[0] == 3
            await until(lambda: "A" not in server._server.connections)
            async with charger(url, "C"):
                pass
    assert (asked, "Limits.connections is 2" in caplog.text) == (list("ABAC"), True)


async def test_stations_that_are_admitted_together_do_not_pass_the_limit():
    async def arrive(url, identity):
        await stack.enter_async_context(charger(url, identity))

    results = []
    async with serving(open_csms()) as upstream:
        controller = LocalController(upstream, authenticate=allow_anyone, limits=Limits(connections=3))
        async with serving(controller) as url, AsyncExitStack() as stack, anyio.create_task_group() as tasks:
            for number in range(10):
                tasks.start_soon(outcome, results, arrive(url, f"CP{number}"))
    assert results.count(None) == 3


SERVER = """
import logging, resource, sys, anyio
from tests.support.parties import open_csms

async def main():
    async with anyio.create_task_group() as tasks:
        port = await tasks.start(open_csms().serve, "127.0.0.1", 0)
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        print(port, flush=True)

logging.basicConfig(stream=sys.stdout)
anyio.run(main, backend_options={"use_uvloop": sys.argv[1] == "uvloop"})
"""


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
async def test_out_of_files_it_says_so_serves_those_it_has_and_recovers(loop):
    async with python("-c", SERVER, loop, stderr=subprocess.STDOUT) as child:
        url = f"ws://127.0.0.1:{await line_from(child)}/ocpp"
        async with charger(url) as first:
            await ask(first, call("a", "Heartbeat"))
            async with AsyncExitStack() as crowd:
                for _ in range(100):
                    await crowd.enter_async_context(wire(url, b""))
                lines = [await line_from(child)]
                assert (await ask(first, call("a", "Heartbeat")))[0] == 3
            async with charger(url, "CP2", open_timeout=60) as later:
                assert (await ask(later, call("a", "Heartbeat")))[0] == 3
        child.kill()
        lines += (await child.stdout.read()).decode().splitlines()
    assert all("raise `ulimit -n`" in line for line in lines)
    assert len(lines) < 40
