"""What the first release offered is still there."""

import ast
import shutil
import sys
from importlib import import_module

import pytest

from ocppj import CallError, Station
from ocppj.testing import connect
from tests.project.snapshot import snapshots
from tests.support.parties import boot_request, booting, echo, open_csms, transfer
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


def test_the_released_api_is_contained_in_todays(first_release):
    today, files = snapshots(), list((first_release / "tests" / "project" / "api").iterdir())
    assert {path.stem: missing(path.read_text().splitlines(), today[path.stem]) for path in files} == {
        name: [] for name in ("commands", "runtime", "v16", "v201", "v21")
    }


@pytest.mark.parametrize("name", ["v16", "v201", "v21"])
async def test_bindings_that_a_release_generated_still_run(first_release, name, tmp_path, monkeypatch):
    package = "released_bindings"
    if f"{package}.{name}" not in sys.modules:
        shutil.copytree(first_release / "generated" / "ocppj", tmp_path / package)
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
