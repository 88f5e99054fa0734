import json
import runpy

import pytest

from ocppj import CallError, Station, v16
from ocppj.testing import connect
from tests.support.command import ocppj
from tests.support.parties import VERSIONS, open_csms
from tests.support.processes import run_python
from tests.support.samples import sample, schema_of


@pytest.fixture(scope="module")
def stubs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stubs")
    paths = {(v, role): folder / f"{role}_{v.__name__[6:]}.py" for v in VERSIONS for role in ("csms", "station")}
    for (v, role), path in paths.items():
        assert ocppj("stubs", "--version", v.VERSION.name, "--role", role, "--output", path).exit_code == 0
    return paths


def test_stubs_pass_mypy_strict(stubs, tmp_path):
    result = run_python("-m", "mypy", "--strict", "--cache-dir", tmp_path, *stubs.values())
    assert result.stdout == "Success: no issues found in 6 source files\n"


@pytest.mark.parametrize("v", VERSIONS)
async def test_every_unfilled_method_answers_not_supported(stubs, v):
    csms = open_csms(runpy.run_path(stubs[v, "csms"])["CsmsHandlers"]())
    station = Station("ws://memory", "CP1", runpy.run_path(stubs[v, "station"])["StationHandlers"]())
    async with connect(csms, station):
        for name, action in v.VERSION.actions.items():
            request = action.request.from_json(json.dumps(sample(schema_of(v.VERSION.name, action.request.__name__))))
            for role, call in {"station": station.call, "csms": lambda each: csms.call("CP1", each)}.items():
                if action.is_sent_by(role) and action.response:
                    with pytest.raises(CallError) as caught:
                        await call(request)
                    # The session's own refusal would end in "here".
                    assert (caught.value.code, caught.value.description) == ("NotSupported", f"{name} is not supported")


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
