"""`ocppj sample`."""

import json

import pytest

from tests.codegen.inputs import BLINK, ONLY_RESET, RESET
from tests.support.command import ocppj
from tests.support.projects import Project, closed
from tests.support.samples import judge, schema_of


@pytest.mark.parametrize(
    ("arguments", "message", "keys"),
    [
        (["TransactionEvent"], "TransactionEventRequest", "required"),
        (["TransactionEventRequest", "--full"], "TransactionEventRequest", "properties"),
        (["BootNotification", "--response"], "BootNotificationResponse", "required"),
        (["BootNotificationResponse"], "BootNotificationResponse", "required"),
        (["Authorize", "--response", "--full"], "AuthorizeResponse", "properties"),
    ],
)
def test_it_prints_a_valid_payload(arguments, message, keys):
    payload = json.loads(ocppj("sample", "2.0.1", *arguments).stdout)
    judge("2.0.1", message).validate(payload)
    assert set(payload) == set(schema_of("2.0.1", message)[keys])


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["1.6", "Hartbeat"], "Heartbeat"),
        (["1.6", "TransactionEvent"], "OCPP 1.6 has no action 'TransactionEvent'"),
        (["2.1", "NotifyPeriodicEventStream", "--response"], "is never answered"),
    ],
)
def test_a_mistake_is_one_line(arguments, error):
    result = ocppj("sample", *arguments)
    assert (result.exit_code, result.stderr.count("\n"), error in result.stderr) == (2, 1, True)


def test_a_users_own_bindings(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    files = {"in/BlinkResponse.json": closed(["a"], a={"type": "string", "pattern": "^ab$", "maxLength": 1})}
    project = Project(tmp_path, ONLY_RESET, RESET | BLINK | files).generate()
    command = ["sample", "2.0.1", "Blink", "--bindings", project.package]
    assert json.loads(project.run(*command).stdout) == {"from": "left"}
    assert project.run(*command, "--response").stderr == "ocppj: found no value within the limits of BlinkResponse.a\n"
