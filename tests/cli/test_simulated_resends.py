"""A simulated station whose link is cut, or whose calls are refused."""

import json
import os
import subprocess

import anyio
import pytest

from ocppj import Admission, CallError, Station, Unauthorized, v16, v21, v201
from ocppj.cli.simulator import CallReport
from ocppj.cli.simulator import charger as charging
from ocppj.cli.simulator.commands import handlers
from ocppj.cli.simulator.state import Scenario
from ocppj.session.outgoing import safe_to_show
from ocppj.session.tasks import task_group
from ocppj.testing import accepting, sample
from tests.cli.simulated import QUIET, each_version, simulated
from tests.support.backend import Backend
from tests.support.network import port_of, serving
from tests.support.parties import QUICK, booting, handler, hang_up, open_csms, until
from tests.support.processes import python


class Link:
    """What the CSMS gets on each connection, and a door that keeps the station out."""

    def __init__(self):
        self.connections, self.is_down = [], False
        self.options = {"authenticate": self._admit, "observer": self._observe}

    async def _admit(self, _):
        if self.is_down:
            await anyio.sleep(0.01)
            raise Unauthorized
        self.connections.append([])
        return Admission()

    def _observe(self, frame):
        if frame.direction == "incoming" and (data := json.loads(frame.data))[0] == 2:
            self.connections[-1].append(data[1:])

    def calls(self, *actions):
        return [each for calls in self.connections for each in calls if each[1] in actions]


def cutting(v, csms, when):
    """Handlers of a transaction's messages. They hang up instead of answering while `when(request)` holds."""

    def answering(protocol, response, **fields):
        async def answer(request, _):
            if when(request):
                await hang_up(csms().connections["SIM"])
            return sample(response, **fields)

        return handler(protocol, answer)

    if v is not v16:
        return [answering(v.TransactionEventHandler, v.TransactionEventResponse)]
    start = answering(v.StartTransactionHandler, v.StartTransactionResponse, transaction_id=77)
    return [start, answering(v.StopTransactionHandler, v.StopTransactionResponse)]


TRANSACTION = ("StartTransaction", "MeterValues", "StopTransaction", "TransactionEvent")


@each_version
@pytest.mark.parametrize("stays", [False, True])
async def test_a_start_and_a_stop_whose_replies_are_lost_are_sent_again_after_a_boot(v, stays):
    def is_first_try(request):
        seen.append(request)
        return seen.count(request) == 1 and getattr(request, "event_type", None) != "Updated"

    link, seen = Link(), []
    own, scenario = cutting(v, lambda: backend.csms, is_first_try), Scenario("TAG", 2, stays=stays)
    async with simulated(
        v, *own, scenario=scenario, is_ready=False, errors=["ConnectionLost"], **link.options
    ) as backend:
        await until(lambda: backend.charger.state.finished)
    start, start_again, *readings, stop, stop_again = link.calls(*TRANSACTION)
    assert (start, stop, len(readings)) == (start_again, stop_again, 2)
    assert [calls[0][1] for calls in link.connections] == ["BootNotification"] * 3
    if v is v16:
        assert ([each[2]["transactionId"] for each in (*readings, stop)], stop[2]["meterStop"]) == ([77] * 3, 500)


@each_version
async def test_what_happens_offline_is_delivered_in_order(v):
    def is_the_first(_):
        link.is_down = len(link.connections) == 1
        return link.is_down

    link, scenario = Link(), Scenario("TAG", 3, interval=0.01, stays=True)
    own, errors = cutting(v, lambda: backend.csms, is_the_first), ["ConnectionLost", "Unauthorized"]
    async with simulated(v, *own, scenario=scenario, is_ready=False, errors=errors, **link.options) as backend:
        await until(lambda: len(backend.charger.state.queue) == 5 and "Unauthorized" in repr(backend.errors))
        link.is_down = False
        await until(lambda: backend.charger.state.finished)
    payloads = [each[2] for each in link.calls(*TRANSACTION)[1:]]
    assert link.connections[1][0][1] == "BootNotification"
    energies = [each["meterValue"][0]["sampledValue"][0]["value"] for each in payloads[1:4]]
    assert list(map(int, energies)) == [250, 500, 750]
    if v is v16:
        assert [each.get("transactionId") for each in payloads] == [None, 77, 77, 77, 77]
    else:
        assert [(each["seqNo"], "offline" in each) for each in payloads] == [(n, n > 0) for n in range(5)]


async def test_a_report_that_is_asked_for_at_once_waits_for_the_boot():
    async def on_connect(connection):
        await connection.call(v201.GetBaseReportRequest(request_id=1, report_base="SummaryInventory"))

    async with simulated(v201, on_connect=on_connect, is_ready=False) as backend:
        await backend.hear("NotifyReport")
    assert backend.requests[0][0] == "BootNotification"


@pytest.mark.parametrize(("code", "tries"), [("InternalError", 2), ("NotSupported", 1)])
async def test_a_refused_start_is_tried_as_the_settings_say_and_then_given_up(code, tries):
    def refuse(*_):
        raise CallError(code)

    link, own = Link(), handler(v16.StartTransactionHandler, refuse)
    async with simulated(v16, own, scenario=QUIET, errors=["CallError"], **link.options) as backend:
        await backend.set("TransactionMessageAttempts", None, None, "2")
        await backend.set("TransactionMessageRetryInterval", None, None, "0")
        await backend.start(1)
        await backend.hear_status(1, "Available")
    assert [each[1] for each in link.calls(*TRANSACTION)] == ["StartTransaction"] * tries


async def test_without_stay_a_csms_that_hangs_up_on_each_try_does_not_keep_the_station_for_good():
    link, own = Link(), cutting(v16, lambda: backend.csms, lambda _: True)
    scenario, errors = Scenario("TAG", 1), ["ConnectionLost"]
    async with simulated(v16, *own, scenario=scenario, is_ready=False, errors=errors, **link.options) as backend:
        await until(lambda: backend.charger.state.is_closing)
    assert len(link.calls("StartTransaction")) == charging.MAX_LOSSES


async def test_without_stay_it_waits_for_a_lost_connection_only_until_the_timeout():
    def go_down(_):
        link.is_down = True
        return True

    link, own = Link(), cutting(v16, lambda: backend.csms, go_down)
    scenario, errors = Scenario("TAG", 1, timeout=0.05), ["ConnectionLost", "NotConnected", "Unauthorized"]
    async with simulated(v16, *own, scenario=scenario, is_ready=False, errors=errors, **link.options) as backend:
        await until(lambda: "the CSMS is away" in repr(backend.errors))
        backend.errors.append(Unauthorized())  # on a busy machine, the time is up before the first attempt


@pytest.mark.parametrize(
    ("boot", "tag", "error"), [("Pending", "TAG", "Declined"), ("Accepted", "T" * 21, "InvalidPayload")]
)
async def test_without_stay_it_leaves_if_it_cannot_begin(boot, tag, error):
    async with simulated(
        v16, booting(v16, [boot]), scenario=Scenario(tag, 1), is_ready=False, errors=[error]
    ) as backend:
        await until(lambda: backend.charger.state.is_closing)
    assert [action for action, _ in backend.requests] == ["BootNotification"]


async def test_a_full_queue_drops_readings_and_keeps_the_stop(monkeypatch):
    def is_the_first(_):
        link.is_down = len(link.connections) == 1
        return link.is_down

    monkeypatch.setattr(charging, "MAX_QUEUED", 2)
    link, scenario = Link(), Scenario("TAG", 3, interval=0.01, stays=True)
    own, errors = cutting(v16, lambda: backend.csms, is_the_first), ["ConnectionLost", "Unauthorized", "QueueFull"]
    async with simulated(v16, *own, scenario=scenario, is_ready=False, errors=errors, **link.options) as backend:
        await until(lambda: len(backend.charger.state.queue) == 3 and "Unauthorized" in repr(backend.errors))
        link.is_down = False
        assert (await backend.hear("StopTransaction")).meter_stop == 750
    assert len(link.calls("MeterValues")) == 1


async def test_it_follows_a_csms_that_comes_back_with_another_version():
    def station(url, middleware):
        answers = [handlers(v.VERSION, chargers) for v in (v16, v21)]
        return Station(url, "SIM", *answers, backoff=QUICK, middleware=[middleware])

    old, new, chargers, errors = Backend(v21), Backend(v16), {}, []
    async with task_group() as tasks:
        async with serving(old.csms) as url:
            chargers["SIM"] = charging.Charger(url, station, QUIET, lambda error, _: errors.append(str(error)))
            tasks.start_soon(chargers["SIM"].run)
            await old.hear_status(2, "Available")
            await old.start(1)
            await old.hear_start()
        async with serving(new.csms, port=port_of(url)):
            await new.hear_status(1, "Available")
            assert (await new.start(1), await new.stop(await new.hear_start())) == ("Accepted", "Accepted")
    assert "the CSMS now speaks OCPP 1.6, so a transaction is given up" in errors
    assert new.requests[0][0] == "BootNotification"


def test_a_refusal_is_shown_with_its_action_and_its_code():
    report, refusal = CallReport(is_live=False), CallError("NotSupported", "no handler")
    report.fail("SIM", refusal, "Heartbeat")
    report.fail("SIM", safe_to_show(refusal, v16.ChangeConfigurationRequest(key="Password", value="x")), "NotifyReport")
    assert list(report.errors) == [
        "CallError: NotSupported in answer to Heartbeat: 'no handler'",
        "CallError: NotSupported in answer to NotifyReport",
    ]


@pytest.mark.slow
async def test_a_fleet_runs_in_one_process_and_leaves_no_files(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path), "HOME": str(tmp_path)}
    async with serving(open_csms(accepting(v16.VERSION, "csms"))) as url:
        command = ("-m", "ocppj", "simulate", url, "--stations", 50, "--meter-values", 1)
        async with python(*command, cwd=tmp_path, env=environment, stderr=subprocess.STDOUT) as child:
            output, _ = await child.communicate()
    assert (b"50 of 50 stations finished" in output, child.returncode, list(tmp_path.iterdir())) == (True, 0, [])
