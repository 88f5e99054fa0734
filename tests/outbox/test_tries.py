"""What uses up a message's tries. The outbox never gives up on a message that was not at fault."""

import json
import re
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import anyio
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocppj import InvalidPayload, Limits, LocalController, OcppError, allow_anyone, v16
from ocppj.outbox import Outbox
from ocppj.outbox.retries import RULES, DeliveryFailure, RetryState, after_failure
from ocppj.testing import connect
from tests.outbox.parties import Backend, start, station, stop
from tests.support.network import serving
from tests.support.parties import boot_request, booting, hang_up, heartbeat, open_csms, transfer, virtual_clock
from tests.support.places import ROOT

TIMEOUT = Limits().call_timeout
STARTED = '{"idTagInfo":{"status":"Accepted"},"transactionId":7}'


def slow(seconds, *actions):
    """A middleware that holds up these actions, or all but BootNotification."""

    async def wait(call, proceed):
        if call.action in actions or not (actions or call.action == "BootNotification"):
            await anyio.sleep(seconds)
        return await proceed(call.request)

    return wait


async def charge(cp):
    """Returns the tickets of the start and of the stop."""
    return await cp.enqueue(start(), transaction="t"), await cp.enqueue(stop(), transaction="t")


async def keep_beating(cp):
    while True:
        with suppress(OcppError):
            await cp.call(v16.HeartbeatRequest())


@virtual_clock
@pytest.mark.parametrize("others", [1, 5])
async def test_the_timeout_counts_from_the_moment_that_the_message_is_written(path, no_threads, others, caplog):
    backend, outbox = Backend(middleware=[slow(0.9 * TIMEOUT)]), Outbox(path, attempts=1, retry_interval=0)
    async with connect(backend.csms, station(outbox)) as cp, anyio.create_task_group() as tasks:
        await cp.call(boot_request())
        for _ in range(others):
            tasks.start_soon(keep_beating, cp)
        await anyio.sleep(1)
        await (await charge(cp))[1].response(timeout=100 * TIMEOUT)
        tasks.cancel_scope.cancel()
    assert (backend.transaction_ids, await outbox.set_aside()) == (["start", 100], [])
    assert "outbox:" not in caplog.text


@virtual_clock
@pytest.mark.parametrize("earlier_call_takes", [0.9, 1.5])
async def test_a_reply_to_an_earlier_call_does_not_show_that_the_link_works(path, no_threads, earlier_call_takes):
    backend = Backend(middleware=[slow(earlier_call_takes * TIMEOUT)])
    outbox = Outbox(path, attempts=1, retry_interval=1)
    async with connect(backend.csms, station(outbox)) as cp, anyio.create_task_group() as tasks:
        await cp.call(boot_request())
        tasks.start_soon(keep_beating, cp)
        await anyio.sleep(1)
        cp._session.channel.transport.send = lambda _: anyio.lowlevel.checkpoint()  # nothing more gets through
        await cp.enqueue(start())
        await anyio.sleep(20 * TIMEOUT)
        tasks.cancel_scope.cancel()
    assert (await outbox.waiting(), await outbox.set_aside()) == (1, [])


@virtual_clock
@pytest.mark.parametrize("retry_interval", [0, 60])
@pytest.mark.parametrize("timeouts", [1.1, 2.5, 20.5])
async def test_a_late_reply_is_the_answer(path, no_threads, timeouts, retry_interval):
    """This CSMS also refuses a resend while it is still working on the message."""
    seen, backend = [], Backend(middleware=[slow(timeouts * TIMEOUT, "StartTransaction", "StopTransaction")])
    outbox = Outbox(path, attempts=1, retry_interval=retry_interval)

    async def note(call, proceed):
        seen.append(response := await proceed(call.request))
        return response

    async with connect(backend.csms, station(outbox, middleware=[note])) as cp:
        await cp.call(boot_request())
        started, stopped = await charge(cp)
        await stopped.response(timeout=100 * TIMEOUT)
        assert await started.response() in seen
    assert (backend.transaction_ids, await outbox.set_aside()) == (["start", 100], [])


@asynccontextmanager
async def scripted(outbox, answer):
    """A booted station whose transaction messages go to `answer(frame, reply)`, and nowhere else."""
    csms = open_csms(booting(), heartbeat())
    async with connect(csms, station(outbox)) as cp, anyio.create_task_group() as tasks:
        await cp.call(boot_request())
        near, far = cp._session.channel.transport, csms.connections["CP1"]._session.channel.transport
        send = near.send

        async def divert(text):
            if "Transaction" in text:
                tasks.start_soon(answer, json.loads(text), far.send)
            else:
                await send(text)

        near.send = divert
        yield cp
        tasks.cancel_scope.cancel()


@virtual_clock
@pytest.mark.parametrize("seconds", [TIMEOUT + 1, 100, 200])
async def test_a_late_reply_from_a_csms_that_answers_other_calls_meanwhile(path, no_threads, seconds):
    frames, outbox = {}, Outbox(path)

    async def answer(frame, reply):
        if frames.setdefault(frame[2], frame) is not frame:
            await reply(f'[4,"{frame[1]}","GenericError","being handled already",{{}}]')
        else:
            await anyio.sleep(seconds)
            await reply(f'[3,"{frame[1]}",{STARTED if frame[2] == "StartTransaction" else {}}]')

    async with scripted(outbox, answer) as cp:
        began = anyio.current_time()
        await (await charge(cp))[1].response()
        assert anyio.current_time() - began == pytest.approx(2 * seconds)
    assert frames["StopTransaction"][3]["transactionId"] == 7


@virtual_clock
async def test_a_late_refusal_is_a_try_and_a_late_result_outlives_its_connection(path, no_threads):
    replies, outbox = ['4,"%s","InternalError","",{}', f'3,"%s",{STARTED}'], Outbox(path, attempts=2)

    async def answer(frame, reply):
        await anyio.sleep(TIMEOUT + 1)
        await reply(f"[{replies.pop(0) % frame[1]}]")
        if not replies:
            await reply.__self__.close()

    async with scripted(outbox, answer) as cp:
        began = anyio.current_time()
        assert (await (await cp.enqueue(start())).response()).transaction_id == 7
        assert anyio.current_time() - began == pytest.approx(2 * (TIMEOUT + 1) + 60, abs=0.1)


@virtual_clock
async def test_an_ordinary_call_may_reuse_the_id_of_a_message_that_was_set_aside(path, no_threads):
    delays = [3600, 0]

    async def answer(frame, reply):
        await anyio.sleep(seconds := delays.pop(0))
        await reply(f'[3,"{frame[1]}",{STARTED.replace("7", str(seconds))}]')

    async with scripted(outbox := Outbox(path, attempts=1), answer) as cp:
        await cp.enqueue(start())
        await anyio.sleep(4000)
        (aside,) = await outbox.set_aside()
        assert (await cp.call(start(), message_id=aside.message_id)).transaction_id == 0


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ('{"idTagInfo":{"status":"Accepted"},"transactionId":7,"extra":1}', 7),
        ('{"idTagInfo":{"status":"Fine"},"transactionId":0}', 0),
        ('{"transactionId":123456789012345678901234567890}', 123456789012345678901234567890),
        ('{"idTagInfo":null,"TransactionID":"7"}', 7),
        ('{"idTagInfo":"\t","transactionId":7.0}', 7),
        ('{"transactionId":7.5}', None),
        ('{"transactionId":true}', None),
        ('{"transactionId":[7]}', None),
        ('{"transactionId":7,"transactionId":8}', None),
        ('{"idTagInfo":{"transactionId":7}}', None),
        ('{"transactionId":7', None),
        ("[7]", None),
    ],
)
async def test_an_invalid_result_is_a_delivery_unless_it_lacks_the_transactions_id(path, payload, expected):
    frames, outbox = [], Outbox(path, attempts=2, retry_interval=0)

    async def answer(frame, reply):
        frames.append(frame)
        await reply(f'[3,"{frame[1]}",{payload if frame[2] == "StartTransaction" else json.dumps({"odd": 1})}]')

    async with scripted(outbox, answer) as cp:
        for ticket in await charge(cp):
            with pytest.raises(InvalidPayload):
                await ticket.response()
    ids = [frame[3].get("transactionId") for frame in frames]
    assert ids == ([None, None, -1] if expected is None else [None, expected])
    assert (await outbox.waiting(), len(await outbox.set_aside())) == (0, expected is None)


@virtual_clock
async def test_a_csms_that_ignores_heartbeats_still_gets_a_message_after_ten_lost_links(path, no_threads):
    seen = []

    async def drop(call, proceed):
        seen.append(call.action)
        if len(seen) in range(2, 12):
            await hang_up(backend.csms.connections["CP1"])
        return await proceed(call.request)

    backend = Backend(middleware=[drop, slow(TIMEOUT + 1, "Heartbeat")])
    async with connect(backend.csms, station(Outbox(path, attempts=1))) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(start())).response(timeout=3600)
    assert seen[1:] == [*["StartTransaction"] * 10, "Heartbeat", "StartTransaction"]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["memory", "plain", "compressed", "relayed"])
async def test_a_close_for_a_message_that_the_csms_sent_is_no_try(path, route):
    pushes, small = [], Limits(message_size=2000)

    async def push(call, proceed):
        if call.action == "StartTransaction" and len(pushes) < (3 if route != "memory" else 40):
            pushes.append(call)
            await csms.call("CP1", transfer("x" * 3000))
        return await proceed(call.request)

    backend, outbox = Backend(middleware=[push]), Outbox(path, attempts=1, retry_interval=0)
    csms = backend.csms
    async with AsyncExitStack() as stack:
        if route == "memory":
            running = connect(csms, station(outbox, limits=small))
        elif route == "relayed":
            url = await stack.enter_async_context(serving(csms))
            controller = LocalController(url, authenticate=allow_anyone, limits=small)
            running = station(outbox, url=await stack.enter_async_context(serving(controller)))
        else:
            url = await stack.enter_async_context(serving(csms))
            running = station(outbox, url=url, limits=small, compression=route == "compressed")
        cp = await stack.enter_async_context(running)
        await cp.call(boot_request())
        await (await charge(cp))[1].response(timeout=60)
    assert (backend.transaction_ids, await outbox.set_aside()) == (["start", 100], [])


# The rules alone


AT_FAULT = {DeliveryFailure.REFUSED, DeliveryFailure.IGNORED, DeliveryFailure.BLAMED}
RUNS = st.lists(st.tuples(st.sampled_from(DeliveryFailure), st.sampled_from([1, 1, 2, 9, 10, 29, 30, 61])), max_size=12)


def model(history):
    """The tries and the run of losses, read from the whole history as the manual tells it."""
    letters = {DeliveryFailure.LOST: "l", DeliveryFailure.SILENT: "s"} | dict.fromkeys(AT_FAULT, "T")
    text = "".join(letters.get(failure, "") for failure in history).replace("l" * 30, "T")
    return text.count("T"), len(text) - len(text.rstrip("l"))


@given(RUNS, st.integers(1, 5), st.integers(0, 6))
def test_the_rules_agree_with_a_model(runs, attempts, stored_tries):
    state, history = RetryState(stored_tries), []
    for failure in (failure for failure, times in runs for _ in range(times)):
        step = after_failure(state, failure, attempts)
        before, _ = model(history)
        history.append(failure)
        tries, losses = model(history)
        is_spent = tries > before and stored_tries + tries >= attempts
        assert step.sets_aside == (is_spent or failure is DeliveryFailure.UNSENDABLE)
        if step.sets_aside:
            return
        state = step.state
        assert (state.tries, state.losses, state.doubts_the_link) == (stored_tries + tries, losses, losses >= 10)
        assert step.intervals == (state.tries if tries > before and failure is not DeliveryFailure.IGNORED else 0)


def test_the_manuals_table_has_a_row_for_each_rule():
    table = (ROOT / "docs" / "errors.md").read_text().partition("| Is it a try?")[2].partition("\n\n")[0]
    answers = [re.match(r"\w+", row.split(" | ")[1])[0] for row in table.splitlines()[2:]]
    words = {"try": "Yes", "loss": "Only", "nothing": "No", "all": "All"}
    assert answers == [words[RULES[failure].costs] for failure in DeliveryFailure]
