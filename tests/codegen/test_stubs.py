import json
import runpy
import sys

import pytest

from ocppj import CallError, Station, TransferRefused, v16, v201
from ocppj.model import CsmsHandler, StationHandler
from ocppj.testing import connect
from ocppj.v16.vendors import iso15118pnc
from tests.support.command import ocppj
from tests.support.parties import VERSIONS, open_csms
from tests.support.places import ROOT
from tests.support.samples import sample, schema_of


@pytest.fixture(scope="module")
def stubs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stubs")
    paths = {(v, role): folder / f"{role}_{v.__name__[6:]}.py" for v in VERSIONS for role in ("csms", "station")}
    for (v, role), path in paths.items():
        assert ocppj("stubs", "--version", v.VERSION.name, "--role", role, "--output", path).exit_code == 0
    return paths


@pytest.mark.slow
def test_stubs_pass_mypy_strict(stubs, mypy):
    assert mypy(*stubs.values(), cwd=ROOT) == "Success: no issues found in 6 source files\n"


@pytest.mark.parametrize("v", VERSIONS)
async def test_every_unfilled_method_answers_as_if_it_were_absent(stubs, v):
    csms = open_csms(runpy.run_path(stubs[v, "csms"])["CsmsHandlers"]())
    station = Station("ws://memory", "CP1", runpy.run_path(stubs[v, "station"])["StationHandlers"]())
    async with connect(csms, station):
        for name, action in v.VERSION.actions.items():
            request = action.request.from_json(json.dumps(sample(schema_of(v.VERSION.name, action.request.__name__))))
            for role, call in {"station": station.call, "csms": lambda each: csms.call("CP1", each)}.items():
                if name == "DataTransfer":
                    assert (await call(request)).status == "UnknownVendorId"
                elif action.is_sent_by(role) and action.response:
                    with pytest.raises(CallError) as caught:
                        await call(request)
                    # The session's own refusal would end in "here".
                    assert (caught.value.code, caught.value.description) == ("NotSupported", f"{name} is not supported")


async def test_and_so_does_one_for_a_vendors_message():
    namespace = {}
    exec(ocppj("stubs", "--version=1.6", "iso15118pnc").stdout, namespace)
    station = Station("ws://memory", "CP1", versions=[v16.VERSION])
    async with connect(open_csms(namespace["CsmsHandlers"]()), station):
        with pytest.raises(TransferRefused, match="UnknownMessageId"):
            await station.call(iso15118pnc.SignCertificateRequest(csr=""))


def test_chosen_actions_go_to_standard_output():
    namespace = {}
    exec(
        ocppj("stubs", "--version", "1.6", "--role", "csms", "Heartbeat", "DataTransfer", "Heartbeat").stdout, namespace
    )
    assert namespace["CsmsHandlers"].__bases__ == (v16.HeartbeatHandler, v16.CsmsDataTransferHandler)


def test_a_file_is_not_overwritten_unasked(tmp_path):
    path = tmp_path / "handlers.py"
    path.write_text("mine")
    arguments = ("stubs", "--version", "1.6", "--role", "station", "Reset", "-o", path)
    assert "exists; --force overwrites it" in ocppj(*arguments).stderr
    assert path.read_text() == "mine"
    assert ocppj(*arguments, "--force").exit_code == 0
    assert "on_reset" in path.read_text()


@pytest.mark.parametrize(
    ("action", "error"),
    [("Hartbeat", "did you mean Heartbeat?"), ("Reset", "the csms sends Reset and does not handle")],
)
def test_a_wrong_action(action, error):
    result = ocppj("stubs", "--version", "1.6", "--role", "csms", action)
    assert (result.exit_code, result.stdout) == (2, "")
    assert error in result.stderr


APP = """
from ocppj import Csms, Station, allow_anyone, testing, v16, v201
from ocppj.v16.vendors import iso15118pnc
from tests.support.parties import echo, handler, heartbeat

print("starting")
csms = Csms(heartbeat(), echo(v201), authenticate=allow_anyone)
plugged = Csms(handler(iso15118pnc.AuthorizeHandler, print), authenticate=allow_anyone)
station = Station("ws://test", "CP1", handler(v16.ResetHandler, print))
whole = Csms(testing.accepting(v16.VERSION, "csms"), authenticate=allow_anyone)
"""


@pytest.fixture
def missing(tmp_path, monkeypatch):
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "stubbed_app.py").write_text(APP)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda name, *options: ocppj("stubs", "--missing", f"stubbed_app:{name}", *options)
    sys.modules.pop("stubbed_app", None)


def protocols_in(result):
    namespace = {}
    exec(result.stdout, namespace)
    return {name: set(each.__bases__) for name, each in namespace.items() if "Handlers" in name}


def all_of(v, side):
    return {each for each in vars(v).values() if side in getattr(each, "__bases__", ())}


def test_only_what_a_csms_or_a_station_does_not_handle(missing):
    assert protocols_in(missing("csms")) == {
        "CsmsHandlers16": all_of(v16, CsmsHandler) - {v16.HeartbeatHandler},
        "CsmsHandlers201": all_of(v201, CsmsHandler) - {v201.CsmsDataTransferHandler},
    }
    assert protocols_in(missing("station")) == {"StationHandlers": all_of(v16, StationHandler) - {v16.ResetHandler}}
    named = missing("csms", "--version=1.6", "Heartbeat", "Authorize")
    assert protocols_in(named) == {"CsmsHandlers": {v16.AuthorizeHandler}}
    done = missing("whole")
    assert (done.exit_code, done.stdout, done.stderr) == (0, "", "There is no action left to handle.\n")
    assert "stubbed_app has no Csms or Station named 'v16'" in missing("v16").stderr
    assert "has no generated bindings for OCPP 2.1" in missing("csms", "--version=2.1").stderr


def test_plug_and_charge_gets_stubs_once_it_is_named_or_partly_handled(missing):
    theirs = all_of(iso15118pnc, CsmsHandler)
    assert protocols_in(missing("plugged"))["CsmsHandlers"] & theirs == theirs - {iso15118pnc.AuthorizeHandler}
    for name, expected in (("iso15118pnc", theirs), ("iso15118pnc.Authorize", {iso15118pnc.AuthorizeHandler})):
        assert protocols_in(ocppj("stubs", "--version=1.6", name)) == {"CsmsHandlers": expected}
