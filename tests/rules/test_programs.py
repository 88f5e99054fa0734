"""The demo, the simulator, the examples and the manual's programs break no rule."""

import ast
import re
import runpy
import subprocess
from contextlib import suppress

import anyio
import pytest
from pydantic import ValidationError

from ocppj import Model, OcppError, Station, rules, v16
from ocppj.cli.console.commands import words_of
from ocppj.cli.console.requests import CommandError, build
from ocppj.model.shapes import properties_of
from ocppj.testing import accepting, connect, sample
from ocppj.testing.samples import full_sample
from tests.examples.reference import PASSWORD, TAG, running
from tests.rules.cases import CASES, built
from tests.rules.table import PACKAGES
from tests.support.command import ocppj
from tests.support.network import serving
from tests.support.parties import open_csms, until
from tests.support.places import ROOT
from tests.support.processes import python

pytestmark = pytest.mark.slow
PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


def broken_in(messages):
    return {f"{type(message).__name__}.{violation}" for message in messages for violation in rules.violations(message)}


@pytest.fixture
def sent(monkeypatch):
    """All that either side writes to the wire in this process."""
    messages, to_json = [], Model.to_json
    monkeypatch.setattr(Model, "to_json", lambda self: messages.append(self) or to_json(self))
    return messages


def watching(heard):
    """A CSMS that accepts everything, and keeps what its stations send."""

    async def keep(call, proceed):
        response = await proceed(call.request)
        heard.append(call.request if call.direction == "incoming" else response)
        return response

    return open_csms(*(accepting(package.VERSION, "csms") for package in PACKAGES.values()), middleware=[keep])


def has(heard, *names):
    return any(type(message).__name__ in names for message in heard)


def test_the_demo(sent):
    assert ocppj("demo").exit_code == 0
    assert (broken_in(sent), len(sent) > 50) == (set(), True)


def commands(version):
    """Requests that break no rule themselves: each action at least once, and each value of a required enum."""
    package = PACKAGES[version]
    neighbours = [built(package, case.message, case.good) for case in CASES if case.version == version]
    for action in package.VERSION.actions.values():
        if action.is_sent_by("csms") and action.name != "Reset":
            choices = [
                {field.name: value}
                for field in properties_of(action.request).values()
                for value in (getattr(field.shape, "enum", ()) if field.required else ())
            ]
            requests = [sample(action.request, **fields) for fields in choices or [{}]]
            requests += [each for each in neighbours if type(each) is action.request][:2]
            yield from (request for request in requests if not rules.violations(request))


@pytest.mark.parametrize("version", PACKAGES)
async def test_the_simulator_through_a_transaction_and_every_command(version):
    heard = []
    csms = watching(heard)
    token = {"idToken": {"idToken": "04A2B3C4", "type": "ISO14443"}, "remoteStartId": 1}
    start = (
        ("RemoteStartTransaction", {"idTag": "04A2B3C4"}) if version == "1.6" else ("RequestStartTransaction", token)
    )
    async with serving(csms) as url, python("-m", "ocppj", "simulate", url, "--version", version, "--idle"):
        await until(lambda: has(heard, "StatusNotificationRequest", "NotifyEventRequest"), 60)
        await csms.call("SIM", PACKAGES[version].VERSION.command(*start))
        await until(lambda: has(heard, "StartTransactionRequest", "TransactionEventRequest"), 60)
        for request in commands(version):
            await until(lambda: csms.connections, 60)
            with suppress(OcppError):  # it need not support everything, and a command may restart it
                await csms.call("SIM", request)
    heard = [message for message in heard if message is not None]
    assert (broken_in(heard), len({type(message) for message in heard}) > 20) == (set(), True)


@pytest.mark.parametrize("role", ["csms", "station"])
@pytest.mark.parametrize("version", PACKAGES)
async def test_the_handlers_that_accept_everything(version, role):

    known = PACKAGES[version].VERSION
    csms, answers = open_csms(accepting(known, "csms")), []
    async with connect(csms, Station("ws://test", "CP1", accepting(known, "station"))) as station:
        await until(lambda: csms.connections)
        caller = station if role == "station" else csms.connections["CP1"]
        for action in known.actions.values():
            if action.response and action.is_sent_by(role):
                answers.append(await caller.call(sample(action.request)))
    assert (broken_in(answers), len(answers) > 10) == (set(), True)


async def test_the_example_that_shares_a_sites_current(sent):
    site = runpy.run_path(ROOT / "examples" / "smart_charging.py")["Site"]
    async with serving(watching([])) as upstream, serving(site(upstream).controller) as url:
        async with python("-m", "ocppj", "simulate", url, "--version", "1.6", "--interval", 60):
            await until(lambda: sum(isinstance(each, v16.SetChargingProfileRequest) for each in sent) > 1, 60)
    assert broken_in(sent) == set()


async def test_the_reference_csms_and_the_simulators_own_transaction(tmp_path):
    recording = tmp_path / "frames"
    async with running(tmp_path) as csms:
        for version in PACKAGES:
            await csms.register(identity := f"SIM{version}")
            options = ["--version", version, "--identity", identity, "--password", PASSWORD, "--id-tag", TAG]
            command = ["-m", "ocppj", "simulate", csms.url, "--record", recording, *options]
            async with python(*command, stderr=subprocess.STDOUT) as simulator:
                with anyio.fail_after(120):
                    output, _ = await simulator.communicate()
            assert simulator.returncode == 0, output
    result = ocppj("check", "--rules", recording)
    assert (result.exit_code, len(re.findall(r"(1\.6|2\.0\.1|2\.1) \(\d\d+\)", result.stdout))) == (0, 3), result.stdout


def written_in(source):
    """Each model that a program builds, whether it would get there or not, with the fields that only a run would tell.

    Those take a sample's value, and what they break does not count.
    """
    names = {package.__name__.rpartition(".")[2]: package for package in PACKAGES.values()}
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id=package), attr=name)) if package in names:
                model = getattr(names[package], name, None)
                if isinstance(model, type) and issubclass(model, Model):
                    fields, unknown = {}, []
                    for keyword in (each for each in node.keywords if each.arg):
                        try:
                            fields[keyword.arg] = eval(ast.unparse(keyword.value), names | {"__builtins__": {}})
                        except (NameError, SyntaxError):  # a variable, a call or an await
                            fields[keyword.arg] = getattr(full_sample(model), keyword.arg)
                            unknown.append(model.model_fields[keyword.arg].alias or keyword.arg)
                    with suppress(ValidationError):  # a page may show what the schema refuses
                        yield sample(model, **fields), unknown


def broken_by(source):
    return [
        f"{type(message).__name__}.{violation}"
        for message, unknown in written_in(source)
        for violation in rules.violations(message)
        if re.match(r"\w+", violation.path)[0] not in unknown
    ]


def test_what_the_manual_and_the_examples_write_out():
    sources = {str(path): path.read_text("utf-8") for path in (ROOT / "examples").rglob("*.py")}
    for name, text in PAGES.items():
        blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
        sources |= {f"{name} {number}": code for number, code in enumerate(blocks)}
    assert sum(len(list(written_in(source))) for source in sources.values()) > 50
    assert {name: broken for name, source in sources.items() if (broken := broken_by(source))} == {}
    assert broken_by("def f(tag): v16.StartTransactionRequest(connector_id=0, id_tag=tag)")


def test_the_commands_that_the_manual_types_into_the_console():
    lines = [line for text in PAGES.values() for line in re.findall(r"^(?:> )?(?:CP\d|SIM) ([A-Z]\w+ .*)", text, re.M)]
    assert len(lines) > 5
    for line in lines:
        action, *fields = words_of(line)
        requests = []
        for package in PACKAGES.values():
            with suppress(CommandError):  # the line does not say which version its station speaks
                requests.append(build(package.VERSION, action.text, fields).request)
        assert (broken_in(requests), bool(requests)) == (set(), True), line
