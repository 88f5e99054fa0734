"""What each release offered is still there, and what it stored still opens."""

import ast
import pickle
import shutil
import sys
from importlib import import_module

import pytest

from ocppj import CallError, InvalidPayload, Station, Tolerance, v16, v201
from ocppj.testing import connect
from tests.project.snapshot import snapshots
from tests.support.parties import boot_request, booting, echo, open_csms, transfer
from tests.support.processes import run_python
from tests.support.releases import only_release
from tests.support.samples import sample, schema_of


def parameters(line):
    """The positional ones as text, and the default of each that is keyword-only."""
    text = line[line.index("(") : line.rindex(")") + 1].replace("<", "'").replace(">", "'")
    arguments = ast.parse(f"def f{text}: ...").body[0].args
    named = {
        name.arg: default and ast.unparse(default)
        for name, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    }
    arguments.kwonlyargs, arguments.kw_defaults = [], []
    return ast.unparse(arguments), line.endswith("async"), named


def only_gained_options(old, new):
    (*old_rest, old_named), (*new_rest, new_named) = parameters(old), parameters(new)
    gained = [default for name, default in new_named.items() if name not in old_named]
    return old_rest == new_rest and old_named.items() <= new_named.items() and None not in gained


def missing(released, current):
    calls = {line.partition("(")[0]: line for line in current if "(" in line}
    changed = set(released) - set(current)
    return [old for old in changed if not ((new := calls.get(old.partition("(")[0])) and only_gained_options(old, new))]


@pytest.mark.parametrize(
    "new", ["g(a, *, b=1)", "f(a, *, b=2)", "f(a, *, b=1, c)", "f(*, a, b=1)", "f(a, *, b=1) async"]
)
def test_a_break_is_noticed(new):
    assert missing(["f(a, *, b=1)"], [new]) == ["f(a, *, b=1)"]


def test_the_released_api_is_contained_in_todays(release):
    today, files = snapshots(), list((release.folder / "tests" / "project" / "api").iterdir())
    assert {path.stem: missing(path.read_text().splitlines(), today[path.stem]) for path in files} == {
        name: [] for name in ("commands", "runtime", "v16", "v201", "v21")
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v16", "v201", "v21"])
async def test_bindings_that_a_release_generated_still_run(release, name, tmp_path, monkeypatch):
    package = f"bindings_{release.commit}"
    if f"{package}.{name}" not in sys.modules:
        shutil.copytree(release.folder / "generated" / "ocppj", tmp_path / package)
        monkeypatch.syspath_prepend(tmp_path)
    v = import_module(f"{package}.{name}")
    for action in v.VERSION.actions.values():
        for model in filter(None, (action.request, action.response)):
            payload = sample(schema_of(v.VERSION.name, model.__name__), full=True)
            assert model.from_dict(payload).to_dict() == payload
    csms = open_csms(booting(v))
    async with connect(csms, Station("ws://test/ocpp", "CP1", echo(v, "Station"))) as station:
        assert type(await station.call(boot_request(v))) is v.BootNotificationResponse
        assert (await csms.call("CP1", transfer("x", v))).data == "x"
        with pytest.raises(CallError, match="NotSupported"):
            await station.call(v.HeartbeatRequest())


SETTINGS = """
from myapp.bindings import v16, v201
from myapp.bindings.v16 import keys
from myapp.bindings.v201 import variables

print(keys.HEARTBEAT_INTERVAL.change(60).value, keys.AUTHORIZATION_KEY.change("00ff"))
print(variables.OCPPCommCtrlr.HEARTBEAT_INTERVAL.set(60).attribute_value)
"""


@pytest.mark.slow
@only_release("4a07978")
def test_a_project_with_vendors_and_patches_runs_on_its_old_bindings_and_generates_anew(release, tmp_path):
    project = shutil.copytree(release.folder / "examples" / "own-bindings", tmp_path / "project") / "src"
    for generator in (release.environment, None):
        generated = run_python("-m", "ocppj", "generate", cwd=project, env=generator)
        assert generated.returncode == 0, generated.stderr
        assert run_python("-m", "myapp", cwd=project).stdout.splitlines() == [
            "a long token: Accepted",
            "price: 39",
            "another connector: Rejected",
            "cabinet: 31.5 C",
            "blink: Accepted",
        ]
        settings = run_python("-c", SETTINGS, cwd=project)
        assert settings.stdout == "60 key='AuthorizationKey' value='***'\n60\n", settings.stderr


STATUS = '{"connectorId": 1.50, "errorCode": "noerror", "status": "Smoking", "timestamp": "2026-01-02 03:04", "x": 1}'
TRANSFER = '{"vendorId": "v", "data": null, "customData": {"vendorId": "v", "rate": [0.10]}}'
PICKLER = f"""
import pickle
from ocppj import InvalidPayload, Tolerance, v16, v201

stored = [v16.StatusNotificationRequest.from_json({STATUS!r}, tolerance=Tolerance.ALL)]
stored.append(v201.DataTransferRequest.from_json({TRANSFER!r}))
try:
    v16.StatusNotificationRequest.from_json({STATUS!r})
except InvalidPayload as refusal:
    stored.append(refusal)
print(pickle.dumps(stored).hex())
"""


@only_release("4a07978")
def test_pickled_messages_open_whole(release):
    stored = bytes.fromhex(run_python("-c", PICKLER, env=release.environment).stdout)
    for module in ("errors", "reader.scalars", "tolerance", "values"):
        assert f"ocppj.model.{module}".encode() in stored
    status, transfer, refusal = pickle.loads(stored)
    today = v16.StatusNotificationRequest.from_json(STATUS, tolerance=Tolerance.ALL)
    assert (status.to_json(), status.deviations) == (today.to_json(), today.deviations)
    assert (status.status, len(status.deviations)) == ("Smoking", 5)
    assert transfer.to_json() == v201.DataTransferRequest.from_json(TRANSFER).to_json()
    with pytest.raises(InvalidPayload) as caught:
        v16.StatusNotificationRequest.from_json(STATUS)
    assert (refusal.faults, refusal.tolerance) == (caught.value.faults, caught.value.tolerance)
