"""`accepting`, and handlers that take over from it."""

import json
import shutil
import sys
from datetime import UTC, datetime

import pytest

from ocppj import Csms, Station, Tolerance, allow_anyone, v16, v21, v201
from ocppj.testing import accepting, connect, connect_raw, sample
from ocppj.testing.samples import full_sample
from ocppj.v16.vendors import iso15118pnc
from tests.codegen.inputs import BLINK, ONLY_RESET, RESET
from tests.support.network import serving
from tests.support.parties import VERSIONS, ask, call, handler, heartbeat, open_csms, until
from tests.support.places import SOURCE_ROOTS
from tests.support.processes import run_python
from tests.support.projects import Project, closed
from tests.support.samples import judge

AGREEABLE = {None, "Accepted", "Unlocked", "Unpublished"}


def pair(v, *handlers):
    csms = open_csms(accepting(v.VERSION, "csms"), *handlers)
    return csms, Station("ws://test", "CP1", accepting(v.VERSION, "station"))


@pytest.mark.parametrize("v", VERSIONS)
@pytest.mark.parametrize("make", [sample, full_sample])
async def test_both_sides_agree_to_every_action(v, make):
    csms = open_csms(accepting(v.VERSION, "csms"))
    async with serving(csms) as url, Station(url, "CP1", accepting(v.VERSION, "station")) as station:
        await until(lambda: csms.connections)
        for name, action in v.VERSION.actions.items():
            if action.response is None:
                await station.send(make(action.request))
                continue
            for role, sender in (("station", station), ("csms", csms.connections["CP1"])):
                if action.is_sent_by(role):
                    payload = (await sender.call(make(action.request))).to_dict()
                    judge(v.VERSION.name, f"{name}Response").validate(payload)
                    assert payload.get("status") in AGREEABLE, name


@pytest.mark.parametrize("order", [1, -1])
async def test_a_handler_takes_over_only_its_own_action(order):
    blocked = handler(v16.AuthorizeHandler, lambda *_: v16.AuthorizeResponse(id_tag_info={"status": "Blocked"}))
    csms = open_csms(*[accepting(v16.VERSION, "csms"), blocked][::order])
    async with connect(csms, Station("ws://test", "CP1", versions=[v16.VERSION])) as station:
        assert (await station.call(sample(v16.AuthorizeRequest))).id_tag_info.status == "Blocked"
        assert (await station.call(sample(v16.StopTransactionRequest, id_tag="A"))).id_tag_info.status == "Accepted"


async def test_a_csms_tells_the_time_and_numbers_its_transactions():
    before = datetime.now(UTC).replace(microsecond=0)
    async with connect(*pair(v16)) as station:
        boot = await station.call(sample(v16.BootNotificationRequest))
        assert (boot.interval, boot.current_time >= before) == (300, True)
        assert [(await station.call(sample(v16.StartTransactionRequest))).transaction_id for _ in "ab"] == [1, 2]
        assert (await station.call(sample(v16.StopTransactionRequest))).id_tag_info is None


async def test_a_station_gives_a_value_for_each_key():
    csms, station = pair(v16)
    async with connect(csms, station):
        await station.call(sample(v16.BootNotificationRequest))
        reply = await csms.call("CP1", v16.GetConfigurationRequest(key=["A", "B"]))
    assert [(each.key, each.value) for each in reply.configuration_key] == [("A", "1"), ("B", "1")]


@pytest.mark.parametrize("v", [v201, v21])
async def test_a_station_gives_a_result_for_each_entry(v):
    entries = [{"component": {"name": "C"}, "variable": {"name": "A"}}, {"variable": {"name": "B"}}]
    typed = [entries[0], entries[1] | {"attribute_type": "MaxSet"}]
    csms, station = pair(v)
    async with connect(csms, station):
        await station.call(sample(v.BootNotificationRequest))
        got = await csms.call("CP1", sample(v.GetVariablesRequest, get_variable_data=typed))
        changed = await csms.call("CP1", sample(v.SetVariablesRequest, set_variable_data=typed))
        watched = await csms.call("CP1", sample(v.SetVariableMonitoringRequest, set_monitoring_data=entries))
        cleared = await csms.call("CP1", v.ClearVariableMonitoringRequest(id=[7, 9]))
    for results in (got.get_variable_result, changed.set_variable_result):
        found = [(each.variable.name, each.attribute_type, each.attribute_status) for each in results]
        assert found == [("A", None, "Accepted"), ("B", "MaxSet", "Accepted")]
    assert got.get_variable_result[0].attribute_value == "1"
    assert [(each.variable.name, each.id) for each in watched.set_monitoring_result] == [("A", 1), ("B", 2)]
    assert [each.id for each in cleared.clear_monitoring_result] == [7, 9]


@pytest.mark.parametrize(("number", "answer"), [("NL42", "NL42"), ("N" * 30, "1")])
async def test_a_value_is_repeated_only_if_the_response_can_hold_it(number, answer):
    csms = open_csms(accepting(v21.VERSION, "csms"), tolerance=Tolerance.ALL)
    async with connect_raw(csms, "CP1", v21.VERSION) as charger:
        reply = await ask(charger, call("1", "VatNumberValidation", {"vatNumber": number}))
    assert reply == [3, "1", {"status": "Accepted", "vatNumber": answer}]


@pytest.mark.slow
async def test_a_users_own_action_and_vendor_message(tmp_path):
    files = {
        "in/BlinkResponse.json": closed(["code"], code={"type": "string", "pattern": "^B-[0-9]{2}$"}),
        "vendors/acme/vendor.toml": 'id = "acme"',
        "vendors/acme/PingRequest.json": closed(),
        "vendors/acme/PingResponse.json": closed(["n"], n={"type": "integer"}),
    }
    own = Project(tmp_path / "own", ONLY_RESET, RESET | BLINK | files).generate().load("v201")
    async with connect(*pair(own)) as station:
        assert (await station.call(sample(own.BlinkRequest))).code == "B-11"

    project = Project(tmp_path / "vendor", 'versions = ["1.6"]\nvendors = "vendors"\n', files).generate()
    v, acme = project.load("v16"), project.load("v16.vendors.acme")
    async with connect(*pair(v, handler(acme.CsmsPingHandler, lambda *_: sample(acme.PingResponse, n=5)))) as station:
        assert (await station.call(sample(acme.PingRequest))).n == 5
        assert (await station.call(sample(v.DataTransferRequest))).status == "Accepted"


def test_mistakes_are_refused_at_construction():
    agreeable = accepting(v16.VERSION, "csms")
    with pytest.raises(TypeError, match="answer for a csms are not for a station"):
        Station("ws://test", "CP1", agreeable)
    with pytest.raises(ValueError, match="two handlers for Heartbeat"):
        open_csms(agreeable, heartbeat(), heartbeat())
    with pytest.raises(ValueError, match="two sets of handlers"):
        open_csms(agreeable, accepting(v16.VERSION, "csms"))
    with pytest.raises(ValueError, match=r"OCPP 1\.6, which is not in versions"):
        Csms(agreeable, authenticate=allow_anyone, versions=[v201.VERSION])
    with pytest.raises(TypeError, match=r"such as v16\.VERSION"):
        accepting(v16, "csms")
    with pytest.raises(ValueError, match="not 'charger'"):
        accepting(v16.VERSION, "charger")


PROGRAM = """\
from typing import assert_type
from ocppj import Csms, Station, allow_anyone, v16
from ocppj.testing import accepting, sample
Csms(accepting(v16.VERSION, "csms"), authenticate=allow_anyone)
Station("ws://test", "CP1", accepting(v16.VERSION, "station"))
assert_type(sample(v16.AuthorizeRequest, id_tag="A"), v16.AuthorizeRequest)
Csms(accepting(v16.VERSION, "station"), authenticate=allow_anyone)
Station("ws://test", "CP1", accepting(v16.VERSION, "csms"))
"""


@pytest.mark.slow
def test_mypy_takes_them_on_their_own_side_only(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    output = run_python("-m", "mypy", "--strict", "--cache-dir", tmp_path / "cache", tmp_path / "program.py").stdout
    assert [line.split(":")[1] for line in output.splitlines() if ": error:" in line] == ["7", "8"]


@pytest.mark.slow
def test_pyright_does_too(tmp_path):
    for root in SOURCE_ROOTS:  # pyright wants the package in one piece
        shutil.copytree(root / "ocppj", tmp_path / "ocppj", dirs_exist_ok=True)
    (tmp_path / "program.py").write_text(PROGRAM)
    result = run_python("-m", "pyright", "--outputjson", "--pythonpath", sys.executable, "program.py", cwd=tmp_path)
    assert [each["range"]["start"]["line"] + 1 for each in json.loads(result.stdout)["generalDiagnostics"]] == [7, 8]


async def test_a_vendors_message_gets_its_own_response():
    csms = open_csms(accepting(v16.VERSION, "csms"))
    async with connect(csms, Station("ws://test", "CP1", accepting(v16.VERSION, "station"))) as station:
        assert (await csms.call("CP1", iso15118pnc.TriggerMessageRequest())).status == "Accepted"
        assert (await station.call(sample(iso15118pnc.AuthorizeRequest))).id_token_info.status == "Accepted"
