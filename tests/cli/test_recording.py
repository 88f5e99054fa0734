"""The file that `--record` writes."""

import json
import re
from base64 import urlsafe_b64encode

import pytest

from ocppj import RawFrame, v16, v201
from ocppj.cli import UsageError
from ocppj.cli.traffic import recording


@pytest.fixture
def path(tmp_path):
    return tmp_path / "frames.jsonl"


def recorded(path, *frames, role="csms", version=v201.VERSION):
    with recording(path, role) as observer:
        for frame in frames:
            observer(RawFrame("CP1", "incoming", version, frame))
        return [json.loads(line) for line in path.read_text().splitlines()]  # before it is closed


def signed(payload):
    jws = {"protected": "e30", "payload": urlsafe_b64encode(payload).decode().rstrip("="), "signature": "AA"}
    return json.dumps([2, "1", "SetVariables-Signed", jws])


def test_no_path_gives_no_observer():
    with recording(None, "csms") as observer:
        assert observer is None


@pytest.mark.parametrize(("role", "direction"), [("csms", "from_station"), ("station", "to_station")])
def test_the_form_of_a_line(path, role, direction):
    recorded(path, '[3,"1",{}]', role=role, version=v16.VERSION)
    assert re.sub(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", "T", path.read_text()) == (
        f'{{"time":"T","identity":"CP1","direction":"{direction}","version":"1.6","frame":"[3,\\"1\\",{{}}]"}}\n'
    )
    assert path.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "frame",
    [
        '[ 2, "1",\n "Authorize", {"idTag": "é\\u00e9\u2028\x1b", "n": 1.50} ]',
        '\ufeff[2,"1","ChangeConfiguration",{"key":"HeartbeatInterval","value":"60"}]',
        '[2,"1","GetConfiguration",{"key":["AuthorizationKey"]}]',
        '[2,"1","MeterValues",{"meterValue":[{"sampledValue":[{"value":NaN',
        '[2,"1","Authorize",{"idTag":"A","idTag":"B"}]',
        '[4,"1","NotSupported","no",{}]',
        signed(b'{"a":1}'),
        "[" * 5000,
        "ping",
        "",
    ],
    ids=range(10),
)
def test_a_frame_without_secrets_is_kept_character_for_character(path, frame):
    assert [entry["frame"] for entry in recorded(path, frame, frame.encode())] == [frame, frame]


def test_a_byte_that_is_not_utf8_can_be_had_back(path):
    frame = b'[2,"1","Authorize",{"idTag":"\xe9"}]'
    assert recorded(path, frame)[0]["frame"].encode(errors="surrogateescape") == frame


@pytest.mark.parametrize(
    "frame",
    [
        '[2,"1","ChangeConfiguration",{"key":"AuthorizationKey","value":"hunter2"}]',
        '[2,"1","SetVariables",{"d":[{"attributeValue":"hunter2","variable":{"name":"BasicAuthPassword"}}]}]',
        '[2,"1","UpdateFirmware",{"location":"ftp://me:hunter2@host/f","n":1.50}]',
        '[2,"1","DataTransfer",{"data":"{\\"password\\":\\"hunter2\\"}"}]',
        '[2,"1","UpdateFirmware",{"location":"ftp://ops@corp.example:hunter2@host/f"}]',
        '[2,"1","NotifyEvent",{"eventData":[{"actualValue":"hunter2","variable":{"name":"BasicAuthPassword"}}]}]',
        '[4,"1","GenericError","",{"password":"hunter2"}]',
    ],
)
def test_a_secret_is_replaced(path, frame):
    assert recorded(path, frame)[0]["frame"] == frame.replace("hunter2", "***")


@pytest.mark.parametrize(
    "frame",
    [
        '[2,"1","Authorize",{"pass\\u0077ord":"hunter2"',
        '[2,"1","ChangeConfiguration",{"value":"hunter2","ke',
        '[2,"1","UpdateFirmware",{"location":"ftp:\\/\\/me:hunter2',
        '[2,"1","UpdateFirmware",{"location":"ftp://ops@corp.example:hunter2',
        '[2,"1","NotifyEvent",{"eventData":[{"actualValue":"hunter2","vari',
        '[2,"1","DataTransfer",{"data":"[","x":"\\npassword=hunter2',
        '[2,"1","ChangeConfiguration",{"key":"AuthorizationKey","value":"hunter2","key":"A"}]',
        "[" * 5000 + '{"password":"hunter2"}' + "]" * 5000,
        '{"password":"hunter2"}'.encode("utf-16"),
        signed(b'{"password":"hunter2"}'),
        signed(b"\xff"),
    ],
    ids=range(11),
)
def test_a_frame_that_cannot_be_cleared_leaves_only_the_reason(path, frame):
    (entry,) = recorded(path, frame)
    assert list(entry) == ["time", "identity", "direction", "version", "hidden"]
    assert entry["hidden"].endswith(" a secret")


def test_the_refusal_of_a_secret_does_not_quote_it(path):
    request = '[2,"1","ChangeConfiguration",{"key":"AuthorizationKey","value":"hunter2"}]'
    refusal = '[4,"1","GenericError","hunter2 is too short",{"got":"hunter2"}]'
    assert recorded(path, request, refusal)[1]["frame"] == '[4,"1","GenericError","***",{}]'


def test_it_appends_on_a_line_of_its_own(path):
    path.write_text('{"frame":"earlier"}')
    recorded(path, "a")
    assert [entry["frame"] for entry in recorded(path, "b")] == ["earlier", "a", "b"]


def test_a_file_that_cannot_be_opened_is_the_users_mistake(tmp_path):
    with pytest.raises(UsageError, match=r"cannot record to .*: No such file"):
        recorded(tmp_path / "missing" / "frames.jsonl")
