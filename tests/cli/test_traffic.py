"""The frames that `serve` and `simulate -v` print."""

import json

import pytest

from ocppj import CallError, RawFrame, v16, v21
from ocppj.cli.simulator import CallReport
from ocppj.cli.traffic import Traffic, recording
from tests.support.parties import transfer_call

SECRET = '[2,"1","ChangeConfiguration",{"key":"AuthorizationKey","value":"hunter2"}]'
PLAIN = '[2,"1","ClearCache",{}]'
REFUSAL = '[4,"1","GenericError","hunter2 is too short",{"got":"hunter2"}]'


def test_a_password_inside_a_string_of_json_is_not_shown(capsys):
    text = transfer_call("a", json.dumps({"user": "ann", "password": "hunter2"}))
    Traffic("csms")(RawFrame(identity="CP1", direction="incoming", version=v16.VERSION, data=text))
    shown = capsys.readouterr().out
    assert "ann" in shown
    assert "hunter2" not in shown


@pytest.mark.parametrize(
    ("first", "error", "shown"),
    [
        (SECRET, REFUSAL, "GenericError: '***'"),
        (SECRET[:-2], REFUSAL, "GenericError: '***'"),
        (SECRET, REFUSAL[:-8], "GenericError: '***'"),
        ('[3,"1",{"password":"hunter2"}]', REFUSAL.replace("4", "5"), "GenericError: '***'"),
        (PLAIN, '[4,"1","GenericError","no ftp://me:hunter2@host",{}]', "GenericError: 'no ftp://me:***@host'"),
        (PLAIN, r'[4,"1","GenericError","{\"password\":\"hunter2\"}",{}]', """GenericError: '{"password":"***"}'"""),
        (
            PLAIN,
            '[4,"1","GenericError","password hunter2"',
            "GenericError (not shown: it is not JSON, and may hold a secret)",
        ),
        (SECRET, '[4,"2","GenericError","busy",{}]', "GenericError: 'busy'"),
        (PLAIN, '[4,"1","GenericError","busy",{}]', "GenericError: 'busy'"),
    ],
    ids=range(9),
)
def test_an_error_is_cleared_alike_on_the_screen_and_in_a_recording(first, error, shown, capsys, tmp_path):
    with recording(tmp_path / "frames", "csms") as recorder:
        for observer in (recorder, Traffic("csms")):
            observer(RawFrame("CP1", "outgoing", v21.VERSION, first))
            observer(RawFrame("CP1", "incoming", v21.VERSION, error))
    screen, file = capsys.readouterr().out, (tmp_path / "frames").read_text()
    assert screen.splitlines()[-1] == f"CP1 ->   {shown}"
    assert ("hunter2" in screen + file, "busy" in file) == (False, "busy" in shown)


def test_the_simulators_report_hides_a_password_in_a_url(capsys):
    CallReport(is_live=True).fail("SIM", CallError("InternalError", "cannot reach postgres://app:hunter2@db/csms"))
    assert "postgres://app:***@db/csms" in capsys.readouterr().out
