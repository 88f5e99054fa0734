"""demo, serve and simulate."""

import json
import re
import signal
import socket
import subprocess
from contextlib import asynccontextmanager

import anyio
import pytest

from ocppj import Admission, security, v16
from ocppj.session.tasks import task_group
from ocppj.testing import accepting
from tests.support.command import ocppj
from tests.support.network import charger, close_code, free_port, serving
from tests.support.parties import VERSIONS, ask, booting, call, open_csms, until
from tests.support.pki import Pki
from tests.support.places import ROOT
from tests.support.processes import line_from, python, run_python
from tests.support.samples import judge, sample, schema_of


@asynccontextmanager
async def served(*arguments, **options):
    """Yields the URL, and a list that has the rest of the output once the block has ended."""
    output = []
    async with python("-m", "ocppj", "serve", "--port", 0, *arguments, stderr=subprocess.STDOUT, **options) as child:
        url = re.search(r"wss?://127\.0\.0\.1:\d+", await line_from(child))[0]

        async def read():
            output.extend((await child.stdout.read()).decode().splitlines())

        async with task_group() as reading:
            reading.start_soon(read)
            yield url, output
            child.send_signal(signal.SIGTERM)
            await until(lambda: output)
        assert await child.wait() == 0


async def simulate(*arguments):
    result = await anyio.to_thread.run_sync(ocppj, "simulate", *arguments)
    return result.output, result.exit_code


@pytest.mark.slow
def test_the_demo_goes_through_a_transaction_in_each_version():
    result = run_python("-m", "ocppj", "demo")
    assert (result.returncode, result.stderr) == (0, "")
    _, *sections = result.stdout.split("\nOCPP ")
    steps_2x = ["-> BootNotification", "<- RequestStartTransaction", "-> Authorize", *["-> TransactionEvent"] * 4]
    steps_16 = ["-> BootNotification", "<- RemoteStartTransaction", "-> Authorize", "-> StartTransaction"]
    steps_16 += ["-> MeterValues", "-> MeterValues", "-> StopTransaction"]
    expected = {"1.6": steps_16, "2.0.1": steps_2x, "2.1": steps_2x}
    for section, (version, steps) in zip(sections, expected.items(), strict=True):
        assert (section.split()[0], re.findall(r"CP1 (.. \w+)", section)) == (version, [*steps, "-> Heartbeat"])
        assert ('"cableTemperature":31' in section) == (version != "1.6")
        assert re.findall(r"(\w+): .uptime: unknown property", section) == [
            "FormationViolation" if version == "1.6" else "ProtocolError"
        ]


@pytest.mark.slow
async def test_the_development_csms_gives_a_valid_answer_to_every_action_of_every_version():
    async with served() as (url, output):
        for v in VERSIONS:
            async with charger(url, subprotocols=[v.VERSION.subprotocol]) as station:
                for name, action in v.VERSION.actions.items():
                    if action.is_sent_by("station") and action.response:
                        payload = sample(schema_of(v.VERSION.name, f"{name}Request"))
                        kind, _, response = await ask(station, call(name, name, payload))
                        assert kind == 3
                        assert judge(v.VERSION.name, f"{name}Response").is_valid(response)
    assert sum("connected with OCPP" in line for line in output) == 3


@pytest.mark.slow
async def test_the_development_csms_shows_traffic_and_deviations_and_no_password():
    async with served() as (url, output), charger(url, subprotocols=[]) as station:
        assert (await ask(station, call("1", "Authorize", {"idTag": 7, "password": "hunter2"})))[0] == 3
        await ask(station, call("2", "DataTransfer", {"vendorId": "\x1b[2J", "data": "x" * 3000}))
        await ask(station, '[2,"3","Authorize",{"password":"hunter2"')
    text = "\n".join(output)
    assert 'CP1 -> Authorize {"idTag":7,"password":"***"}\nCP1    tolerated SCALAR_TYPES at idTag\n' in text
    assert "CP1 -> (40 characters that are not a whole frame)" in text
    assert ("hunter2" in text, "\x1b" in text, "x" * 3000 in text) == (False, False, False)


@pytest.mark.slow
async def test_a_signal_closes_the_stations_connections():
    async with python("-m", "ocppj", "serve", "--port", 0) as child:
        async with charger(re.search(r"ws://[\d.:]+", await line_from(child))[0]) as station:
            await ask(station, call("1", "Heartbeat"))
            child.send_signal(signal.SIGINT)
            assert (await close_code(station), await child.wait()) == (1001, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "last"), [("1.6", "StopTransaction +3"), ("2.0.1", "TransactionEvent +12")])
async def test_simulated_stations_against_a_users_csms(version, last):
    async with served("tests.examples.small_csms:csms") as (url, output):
        report, status = await simulate(url, "--version", version, "--stations", 3, "--meter-values", 2)
        declined, declined_status = await simulate(url, "--version", version, "--id-tag", "stranger", "-v")
    assert re.search(rf"{last} +0( +[\d.]+){{3}}\n\n3 of 3 stations finished", report)
    assert sorted(line for line in output if "stopped" in line) == [f"SIM-{n} stopped at 500 Wh" for n in (1, 2, 3)]
    assert re.search("SIM -> Authorize .*stranger.*1 x Declined: Authorize was answered with Invalid", declined, re.S)
    assert (status, declined_status) == (0, 1)


@pytest.mark.slow
async def test_both_with_mutual_tls(tmp_path):
    pki = Pki(tmp_path)
    async with served("--certificate", pki.issue(), "--client-ca", pki.file) as (url, _):
        assert (await simulate(url, "--ca", pki.file, "--certificate", pki.station()))[1] == 0
        assert (await simulate(url, "--ca", pki.file))[1] == 1
        assert "certificate verify failed" in (await simulate(url))[0]


async def test_simulate_with_credentials():
    stored = await security.hash_password(b"\x00\xff")

    async def authenticate(handshake):
        await security.check_password(handshake, stored)
        return Admission()

    async with serving(open_csms(accepting(v16.VERSION, "csms"), authenticate=authenticate)) as url:
        assert (await simulate(url, "--password", "00FF", "--hex-key"))[1] == 0
        report, status = await simulate(url, "--password", "00FF", "--stations", 2)
    assert (report.splitlines()[0], status) == ("2 x Unauthorized: the server answered the handshake with HTTP 401", 1)


async def test_simulate_counts_failed_calls_and_names_a_refused_connection():
    async with serving(open_csms(booting())) as url:
        assert re.search(
            r"Authorize +1 +1 .*1 x CallError: NotSupported in answer to Authorize", (await simulate(url))[0], re.S
        )
    assert "Connection refused" in (await simulate(f"ws://127.0.0.1:{free_port()}"))[0]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["serve", "app.py"], "expected MODULE:NAME"),
        (["serve", "no.such.module:csms"], "there is no module 'no.such.module' here"),
        (["serve", "json:loads"], "json has no Csms or LocalController named 'loads'"),
        (["serve", "--key", __file__], "--key and --client-ca need --certificate"),
        (["serve", "--certificate", __file__], "is not usable PEM"),
        (["simulate", "http://127.0.0.1"], "must be of the form ws://"),
        (["simulate", "ws://127.0.0.1", "--identity", "a:b"], "an identity has no colon"),
        (["simulate", "ws://127.0.0.1", "--hex-key", "--password", "xyz"], "--hex-key needs a --password of hex"),
        (["simulate", "ws://127.0.0.1", "--record", ROOT], "cannot record to"),
        (["simulate", "wss://127.0.0.1", "--ca", __file__], "the CA, certificate or key is not usable"),
    ],
)
def test_a_users_mistake_is_one_line(arguments, error):
    result = ocppj(*arguments)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert error in result.stderr


@pytest.mark.slow
def test_a_port_in_use_is_one_line_and_a_fault_in_the_users_module_keeps_its_traceback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run_python("-m", "ocppj", "serve", "--port", taken.getsockname()[1])
    assert (result.returncode, result.stderr[:33]) == (2, "ocppj: cannot listen on 127.0.0.1")
    (tmp_path / "app.py").write_text("import missing_dependency\n")
    assert 'app.py", line 1' in run_python("-m", "ocppj", "serve", "app:csms", cwd=tmp_path).stderr


@pytest.mark.parametrize(("module", "extra"), [("typer", "cli"), ("jinja2", "codegen")])
def test_a_missing_extra_prints_the_install_command(module, extra):
    program = f"import sys; sys.modules[{json.dumps(module)}] = None; import ocppj.__main__ as m; m.main()"
    result = run_python("-c", program, "generate", "--check")
    assert (result.returncode, result.stderr.splitlines()[-1]) == (2, f'  pip install ".[{extra}]"')
