"""`check` finds a fault in exactly the frames that a live endpoint does not act on."""

import json
import random
from contextlib import suppress

import anyio
import pytest

from ocppj import CallError, CallTimeout, InvalidPayload, Tolerance
from ocppj.testing import connect_raw
from tests.cli.log_forms import QUOTINGS, checked, recorded, wire
from tests.support.parties import VERSIONS, admitting, call, handler, hear, heartbeat, open_csms, until, virtual_clock
from tests.support.samples import sample, schema_of

ACTIONS = ["Authorize", "BootNotification", "DataTransfer", "Heartbeat", "MeterValues", "StatusNotification"]
ODD = [None, True, 0, 1, 3, 4, 5, 6, 7, 2.0, "", "2", "accepted", "x" * 600, "Reset", "2025-03-04 05:06:07", [], {}]
ODD += [json.loads("[" * 40 + "]" * 40), {"vendorId": "v", "a": 1}]
CASES = 250

everywhere = pytest.mark.parametrize("v", VERSIONS, ids=lambda v: v.VERSION.name)
both_ways = pytest.mark.parametrize("tolerance", ["NONE", "ALL"])


def changed(value, chance):
    """A copy with one part replaced, removed or added."""
    keys = list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else []
    if not keys:
        return chance.choice(ODD)
    value, key, roll = value.copy(), chance.choice([*keys, keys[-1], keys[-1]]), chance.random()
    if roll < 0.7:
        value[key] = changed(value[key], chance) if roll < 0.55 else chance.choice(ODD)
    elif roll < 0.85:
        del value[key]
    elif isinstance(value, dict):
        value["extra"] = chance.choice(ODD)
    else:
        value.append(chance.choice(ODD))
    return value


def damaged(frame, chance):
    text = wire(changed(frame, chance) if chance.random() < 0.7 else frame)
    at = chance.randrange(len(text))
    return text[:at] + chance.choice(["", ",", '"', "\t", " ", "]"]) + text[at + 1 :] if chance.random() < 0.2 else text


def refused_lines(log, *options):
    return {each["line"] for each in checked(log, *options)["faults"]}


@pytest.mark.slow
@virtual_clock
@everywhere
@both_ways
async def test_requests(v, tolerance):
    chance, name, handled = random.Random(1), v.VERSION.name, []

    def note(request, context):
        handled.append(request)
        raise CallError("GenericError")

    handlers = [handler(getattr(v, f"{'Csms' * (each == 'DataTransfer')}{each}Handler"), note) for each in ACTIONS]
    csms = open_csms(*handlers, authenticate=admitting(tolerance=Tolerance[tolerance]))
    texts, refused = [], set()
    async with connect_raw(csms, "CP1", v.VERSION) as socket:
        for line in range(1, CASES + 1):
            action = chance.choice(ACTIONS)
            payload = sample(schema_of(name, f"{action}Request"), full=chance.random() < 0.3)
            texts.append(text := damaged([2, f"id{line}", action, payload], chance))
            handled.clear()
            await socket.send(text)
            await socket.send(call("probe", "Heartbeat"))  # requests are handled in order, so this one ends the wait
            while (await hear(socket))[1] != "probe":
                pass
            if len(handled) == 1:
                refused.add(line)
    # A reply that nobody asked for is neither acted on nor wrong.
    lines = {line for line, text in enumerate(texts, 1) if not text.startswith(("[3,", "[4,", "[5,"))}
    assert refused_lines(map(recorded_as(name), texts), "--tolerate", tolerance) & lines == refused & lines
    assert CASES / 5 < len(refused) < CASES * 4 / 5

    for form in ("prefix", "csv", "json", "bytes"):
        result = checked(map(QUOTINGS[form], texts), "--tolerate", tolerance, "--version", name)
        assert {each["line"] for each in result["faults"]} & lines <= refused, form
        named = {each["line"] for each in result["faults"] + result["notices"]}
        plain = {line for line in refused & lines if texts[line - 1].startswith('[2,"id')}
        assert plain <= named, form


def recorded_as(version, direction="from_station"):
    return lambda text: recorded(text, direction=direction, version=version)


@pytest.mark.slow
@virtual_clock
@everywhere
@both_ways
async def test_replies(v, tolerance):
    chance, name = random.Random(2), v.VERSION.name
    csms = open_csms(heartbeat(v), authenticate=admitting(tolerance=Tolerance[tolerance]))
    log, refused, dropped = [], set(), set()

    async def answer(socket):
        while (request := await hear(socket))[0] != 2:
            pass
        payload = sample(schema_of(name, "ClearCacheResponse"), full=chance.random() < 0.5)
        reply = chance.choice([[3, request[1], payload]] * 2 + [[4, request[1], "InternalError", "why", {}]])
        text = damaged(reply, chance)
        log.extend([recorded_as(name, "to_station")(wire(request)), recorded_as(name)(text)])
        await socket.send(text)

    async with connect_raw(csms, "CP1", v.VERSION) as socket:
        await until(lambda: "CP1" in csms.connections)
        for number in range(CASES):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(answer, socket)
                try:  # the clock is virtual, so the timeout passes only once nothing more can happen
                    with suppress(CallError):
                        await csms.call("CP1", v.ClearCacheRequest(), message_id=f"id{number}", timeout=1)
                except InvalidPayload:
                    refused.add(len(log))
                except CallTimeout:
                    dropped.add(len(log))
    result = checked(log, "--tolerate", tolerance)
    assert {each["line"] for each in result["faults"]} - dropped == refused
    assert result["files"][0]["unanswered_requests"] >= len(dropped)
    assert CASES / 10 < len(refused) < CASES * 4 / 5
