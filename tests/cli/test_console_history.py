"""What the console keeps from one run to the next."""

import pytest

from ocppj import v16, v201
from ocppj.cli.console.commands import Send
from ocppj.cli.console.prompt import MAX_HISTORY_LINES, HistoryFile, is_safe_to_keep
from ocppj.cli.console.requests import build, split

GET_LOG = "GetLog logType=SecurityLog requestId=1 log.remoteLocation="
SET = "SetVariables setVariableData.component.name=C setVariableData.attributeValue=1 setVariableData.variable.name="


@pytest.mark.parametrize(
    ("v", "line", "is_safe"),
    [
        (v16, "ChangeConfiguration key=HeartbeatInterval value=1", True),
        (v16, "ChangeConfiguration value=1 key=AuthorizationKey", False),
        (v16, "ChangeConfiguration key=AuthorisationKey value=1", False),
        (v16, 'ChangeConfiguration {"key": "AcmeWifiPsk", "value": "1"}', False),
        (v16, "GetDiagnostics location=ftp://host/logs", True),
        (v16, "GetDiagnostics location=ftp://me:hunter2@host/logs", False),
        (v201, f"{GET_LOG}ftp://ops@corp.example:hunter2@host/logs", False),
        (v201, f"{GET_LOG}ftp://me:hunter/2@host/logs", False),
        (v16, "DataTransfer vendorId=v data=hello", True),
        (v16, "DataTransfer vendorId=v data=password:hunter2", False),
        (v201, f"{SET}HeartbeatInterval", True),
        (v201, f"{SET}BasicAuthPassword", False),
        (v201, f"{SET}AcmeToken", False),
        (v201, "ClearCache customData.vendorId=v customData.password=1", False),
    ],
)
def test_a_line_that_may_have_a_secret_is_not_kept(v, line, is_safe):
    action, *words = split(line)
    assert is_safe_to_keep(Send("CP1", v.VERSION, build(v.VERSION, action.text, words))) is is_safe


def test_the_file_is_private_and_bounded(tmp_path):
    path = tmp_path / "ocppj" / "history"
    history, lines = HistoryFile(path), [f"CP{number} ClearCache" for number in range(2 * MAX_HISTORY_LINES)]
    for line in [*lines, "x" * 5000]:
        history.add(line)
    assert history.load() == lines[MAX_HISTORY_LINES:] == path.read_text().splitlines()
    assert path.stat().st_mode & 0o077 == 0


def test_a_file_that_cannot_be_used_is_passed_over(tmp_path):
    for history in (HistoryFile(tmp_path), HistoryFile(None)):
        history.add("CP1 ClearCache")
        assert history.load() == []
