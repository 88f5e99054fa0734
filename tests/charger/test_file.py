"""The file of a station's settings."""

import json
import os
import stat
from pathlib import Path

import pytest

from ocppj import v16, v201
from ocppj.charger import Settings, storage
from ocppj.v16 import keys
from ocppj.v201 import variables
from tests.charger.rig import configured
from tests.support.processes import run_python

INTERVAL, MEASURANDS = keys.HEARTBEAT_INTERVAL, keys.METER_VALUES_SAMPLED_DATA
VALUES = {INTERVAL: 300, MEASURANDS: ["SoC"], keys.CPO_NAME: "Acme", keys.LOCAL_PRE_AUTHORIZE: False}
VALUES |= {keys.AUTHORIZATION_KEY: ""}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "settings.json"


def opened(file):
    return Settings(v16.VERSION, VALUES, file=file)


def document(**values):
    return json.dumps({"format": "ocppj-settings/1", "values": values}, indent=2, ensure_ascii=False)


def test_format_1_is_read_and_written(file):
    values = {
        variables.OCPPCommCtrlr.MESSAGE_ATTEMPTS_TRANSACTION_EVENT: (3, 5),
        variables.Connector.ENABLED.at(evse=1, connector=2, component_instance="left", attribute="Target"): (
            True,
            False,
        ),
        variables.SecurityCtrlr.ORGANIZATION_NAME: ("", "Müller"),
        variables.SampledDataCtrlr.TX_UPDATED_MEASURANDS: ((), ("Voltage", "SoC")),
    }
    released, defaults = Path(__file__).with_name("settings-1.json"), {each: pair[0] for each, pair in values.items()}
    old, new = (Settings(v201.VERSION, defaults, file=each) for each in (released, file))
    for variable, (_, value) in values.items():
        assert old[variable] == value
        new[variable] = value
    assert file.read_text() == released.read_text()


async def test_a_change_is_synced_before_it_is_answered_in_a_file_for_its_owner_alone(file, monkeypatch):
    steps, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: (steps.append(file.exists()), fsync(descriptor)))
    async with configured(v16, opened(file), observer=lambda frame: steps.append(frame.direction)) as (backend, _):
        assert not file.exists()
        for _ in range(2):
            assert await backend.set("CpoName", None, None, "") == "Accepted"
    assert steps == ["incoming", False, True, "outgoing", "incoming", "outgoing"]
    assert (stat.S_IMODE(file.stat().st_mode), list(file.parent.iterdir())) == (0o600, [file])
    assert (opened(file)[keys.CPO_NAME], file.read_text()) == ("", document(CpoName="") + "\n")


async def test_a_change_that_cannot_be_stored_is_rejected_and_has_no_effect(file, monkeypatch, caplog):
    def full(_):
        raise OSError(28, "No space left on device")

    settings = opened(file)
    async with configured(v16, settings, password="old") as (backend, station):
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            assert await backend.set("AuthorizationKey", None, None, "ab" * 16) == "Rejected"
        assert await backend.set("HeartbeatInterval", None, None, "9") == "Accepted"
    assert (station.password, settings[keys.AUTHORIZATION_KEY], "abab" in file.read_text()) == ("old", "", False)
    assert ("No space left" in caplog.text, "abab" in caplog.text) == (True, False)


KILLED_AT_EACH_LINE = """
import os, signal, sys
from ocppj import v16
from ocppj.charger import Settings, storage
from ocppj.v16.keys import HEARTBEAT_INTERVAL as KEY

def opened():
    return Settings(v16.VERSION, {KEY: 300}, file=sys.argv[1])

def trace(frame, event, argument):
    global lines
    if frame.f_code.co_filename == storage.__file__:
        if not (lines := lines - 1):
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

for lines in range(1, 500):
    settings = opened()
    settings[KEY] = 1
    if not os.fork():
        sys.settrace(trace)
        settings[KEY] = 2
        os._exit(0)
    was_killed = os.wait()[1]
    print(opened()[KEY], end="")
    if not was_killed:
        break
"""


@pytest.mark.slow
def test_a_kill_at_any_line_leaves_the_old_value_or_the_new(file):
    result = run_python("-c", KILLED_AT_EACH_LINE, file)
    assert (result.stderr, result.stdout[:10], result.stdout[-3:]) == ("", "1" * 10, "222")
    assert result.stdout.lstrip("1").strip("2") == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_that_a_person_saved_opens_and_keeps_what_is_unknown(file, encoding):
    values = {"heartbeatinterval": 60, "LocalPreAuthorize": True, "MeterValuesSampledData": ["Voltage", "SoC"]}
    values |= {"CpoName": "Müller", "Future": {"a": [1]}, "AuthorizationKey": None}
    text = document(**values).replace("{", '{"note": "mine",', 1)
    (real := file.with_name("real")).write_text(text, encoding, newline="\r\n")
    file.symlink_to(real)
    settings = opened(file)
    assert [settings[key] for key in VALUES] == [60, ("Voltage", "SoC"), "Müller", True, ""]
    settings[INTERVAL] = 61
    assert json.loads(real.read_text()) == json.loads(text) | {"values": values | {"heartbeatinterval": "61"}}


@pytest.mark.parametrize(
    ("content", "error"),
    [
        ("", "is not a settings file in JSON: Expecting value: line 1"),
        (document(CpoName="x")[:-9], "is not a settings file in JSON: .* line 4"),
        (document(CpoName="Müller").encode("cp1252"), "byte 66 is not UTF-8"),
        (document(CpoName="a", cponame="b"), "it has 'cponame' twice"),
        ("[" * 50_000, "is not a settings file in JSON"),
        (" " * 60_001, "more than 60000 bytes"),
        ("[]", 'lacks "format": "ocppj-settings/1"'),
        (document().replace("/1", "/2"), "or a newer one"),
        (document().replace("{}", "[]"), 'needs an object named "values"'),
        (document(HeartbeatInterval="soon"), "HeartbeatInterval must be an integer"),
        (document(HeartbeatInterval={}), "HeartbeatInterval must be an integer"),
        (document(AuthorizationKey="hunter2"), "AuthorizationKey must have 32 to 40 hex digits$"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_file_gives_a_clear_error_and_is_left_as_it_was(file, content, error, monkeypatch):
    monkeypatch.setattr(storage, "MAX_FILE_SIZE", 60_000)
    file.write_bytes(content := content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=f"settings.json.*{error}"):
        opened(file)
    assert (file.read_bytes(), list(file.parent.iterdir())) == (content, [file])


def test_a_missing_folder_is_found_at_once(file):
    with pytest.raises(FileNotFoundError):
        opened(file / "settings.json")
