import gc
import gzip
import json
import os
import pty
import re
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import pytest

from ocppj.cli.check import audit, lines
from tests.support.command import ocppj
from tests.support.parties import TIME, call
from tests.support.processes import run_python

START = {"connectorId": 1, "idTag": "Möller", "meterStart": 0, "timestamp": TIME}
FRAMES = [
    [2, "1", "BootNotification", {"chargePointVendor": "V", "chargePointModel": "é" * 21}],
    [3, "1", {"status": "accepted", "currentTime": TIME, "interval": 300}],
    [2, "2", "StartTransaction", START | {"connectorId": "1", "timestamp": "2025-03-04 05:06:07"}],
    [4, "2", "TypeConstraintViolation", 'a [2, "in a string', {}],
    [2, "3", "Heartbeat", {}],
]
LINES = [json.dumps(frame, ensure_ascii=False) for frame in FRAMES]
LOG = "\n".join(LINES) + "\n"
FAULTS = [
    ("BootNotification", "request", "chargePointModel", "LONG_STRINGS"),
    ("BootNotification", "response", "status", "LETTER_CASE"),
    ("StartTransaction", "request", "connectorId", "SCALAR_TYPES"),
    ("StartTransaction", "request", "timestamp", "TIMESTAMPS"),
]


def report(log, *options):
    return json.loads(ocppj("check", "--json", *options, stdin=log).stdout)


def faults(result):
    return [(each["action"], each["part"], each["path"], each["tolerance"]) for each in result["faults"]]


def test_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.log").write_text(f'started\n\n{LOG}[2,"4","Warp",{{}}]\n', "utf-8")
    result = ocppj("check", "a.log")
    assert result.exit_code == 1
    assert result.stdout.splitlines() == [
        "a.log:3: BootNotification request: chargePointModel: 21 characters, at most 20 allowed [LONG_STRINGS]",
        "a.log:4: BootNotification response: status: 'accepted' is spelt 'Accepted' [LETTER_CASE]",
        "a.log:5: StartTransaction request: connectorId: expected an integer, got a string [SCALAR_TYPES]",
        "a.log:5: StartTransaction request: timestamp: '2025-03-04 05:06:07' is not an RFC 3339 date-time with a zone"
        " [TIMESTAMPS]",
        "a.log:8: (other) request: OCPP 1.6 has no action 'Warp'",
        "",
        "Action            Requests  Responses  Errors  Invalid  Tolerances",
        "(other)                  1          0       0        1",
        "BootNotification         1          1       0        2  LETTER_CASE, LONG_STRINGS",
        "Heartbeat                1          0       0        0",
        "StartTransaction         1          0       1        1  SCALAR_TYPES, TIMESTAMPS",
        "",
        "a.log: OCPP 1.6 (inferred). Frames: 6. Lines skipped: 1. Requests unanswered: 2."
        " Replies without a request: 0.",
        "Frames that no tolerance accepts: 1.",
        "The smallest tolerance that accepts the rest: Tolerance.LETTER_CASE | Tolerance.SCALAR_TYPES"
        " | Tolerance.LONG_STRINGS | Tolerance.TIMESTAMPS",
    ]


def test_the_named_set_accepts_the_log_and_no_smaller_one_does():
    needed = report(LOG)["tolerances"]
    accepted = ocppj("check", "--tolerate", " | ".join(f"Tolerance.{name}" for name in needed), stdin=LOG)
    assert (accepted.exit_code, report(LOG, "--tolerate", "all")["tolerances"]) == (0, needed)
    for name in needed:
        fewer = report(LOG, "--tolerate", ",".join(set(needed) - {name}))
        assert [each["tolerance"] for each in fewer["faults"]] == [name]


def test_a_clean_log_and_several_files(tmp_path):
    (tmp_path / "a").write_text(call("1", "StartTransaction", START))
    (tmp_path / "b").write_text(call("1", "Authorize", {"idToken": {"idToken": "A", "type": "Local"}}))
    result = ocppj("check", tmp_path / "a", tmp_path / "b")
    assert (result.exit_code, re.findall(r"OCPP [\d.]+|No faults", result.stdout)) == (
        0,
        ["OCPP 1.6", "OCPP 2.0.1", "No faults"],
    )


LAYOUTS = {
    "prefixes": "".join(f"[2025-03-04 05:06:07,123] [2, 3] INFO [CP1] >> {line} (12 ms)\n" for line in LINES),
    "pretty": "\n".join(f"received {json.dumps(frame, indent=2)}" for frame in FRAMES),
    "list": json.dumps(FRAMES),
    "pretty list": json.dumps(FRAMES, indent=4),
    "records": "\n".join(json.dumps({"level": "info", "frame": line}) for line in LINES),
    "blank lines": "\n\n \t\n".join(LINES),
}


@pytest.mark.parametrize("chunk", [7, lines.CHUNK])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_result(layout, chunk, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", chunk)
    result = report(LAYOUTS[layout])
    assert (faults(result), result["files"]) == (FAULTS, report(LOG)["files"])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_gives_the_same_result(encoding, newline):
    options = ["--encoding", encoding] if encoding == "cp1252" else []
    assert report(LOG.replace("\n", newline).encode(encoding), *options) == report(LOG)


@pytest.mark.parametrize(
    ("arguments", "log", "error"),
    [
        ([], f"\n\n{LOG}".encode("cp1252"), "stdin:3: not UTF-8; name the file's encoding"),
        ([], gzip.compress(LOG.encode(), mtime=0), "stdin is a gzip file"),
        ([], "", "stdin holds no OCPP-J frames"),
        ([], "only\nnoise [1, 2]\n", "stdin holds no OCPP-J frames"),
        ([], call("1", "Heartbeat"), "could be OCPP 1.6 or 2.0.1 or 2.1: say which with --version"),
        (["--encoding", "klingon"], LOG, "unknown encoding 'klingon'"),
        (["--tolerate", "typos"], LOG, "unknown tolerance 'TYPOS'; there are ALL, EXTRA_FIELDS"),
        (["no such file"], "", "cannot read no such file: No such file"),
    ],
    ids=range(8),
)
def test_a_users_mistake_is_one_line(arguments, log, error):
    result = ocppj("check", *arguments, stdin=log)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert error in result.stderr


def test_json_is_whole_when_the_run_stops():
    assert report("") == {"faults": [], "error": 'stdin holds no OCPP-J frames, such as [2,"id","Heartbeat",{}]'}


@pytest.mark.parametrize(
    ("telling", "version"),
    [
        (call("x", "Authorize", {"idTag": "A" * 30}), "1.6"),
        (call("x", "Authorize", {"idToken": {"idToken": "A", "type": "Local"}}), "2.0.1"),
        (call("x", "Authorize", {"idToken": {"idToken": "A" * 40, "type": "Local"}, "x": 1}), None),
        (call("x", "GetTariffs", {"evseId": 0}), "2.1"),
    ],
)
def test_the_version_is_inferred_from_a_late_frame_too(telling, version):
    result = report("\n".join([*(call(str(number), "Heartbeat") for number in range(300)), telling]))
    assert (result["files"][0]["version"] if "files" in result else None) == version


def test_replies_are_paired_when_both_sides_use_one_id():
    frames = [
        call("1", "Heartbeat"),
        call("1", "Reset", {"type": "Soft"}),
        '[3,"1",{"status":"Accepted"}]',
        '[3,"1",{"currentTime":"soon"}]',
        '[3,"1",{}]',
    ]
    result = report("\n".join(frames), "--version", "1.6")
    assert faults(result) == [("Heartbeat", "response", "currentTime", None)]
    assert (result["actions"]["Reset"]["responses"], result["files"][0]["unpaired_replies"]) == (1, 1)


def test_a_broken_frame_is_one_fault_and_does_not_swallow_the_next(monkeypatch):
    monkeypatch.setattr(lines, "MAX_FRAME", 100_000)
    frames = [
        '[2,"1","Heartbeat",{"cut',
        '[2,"2","Heartbeat",{',
        '[2,"3","DataTransfer",{"vendorId":"a\tb"}]',
        '[2,4,"Heartbeat",{}]',
        '[2,"5","Heartbeat",' + "[" * 50_000,
        '[6,"6","Heartbeat",{}]',
        '[7,"7",{}]',
        '[2,"8","Heartbeat-Signed",{"protected":"","payload":"eyJ4IjoxfQ","signature":""}]',
        '[2,"9","Heartbeat",{}]',
    ]
    result = report("\n".join(frames), "--version", "2.1")
    assert [(each["line"], each["tolerance"]) for each in result["faults"]] == list(
        enumerate([None, None, "FRAMING", "FRAMING", None, None, None, "EXTRA_FIELDS"], 1)
    )
    assert result["files"][0]["frames"] == 9


def test_unanswered_requests_are_counted_after_they_are_forgotten(monkeypatch):
    monkeypatch.setattr(audit, "MAX_UNANSWERED", 3)
    log = "\n".join(call(message_id, "Heartbeat") for message_id in "a" * 20 + "bcdef")
    assert report(log, "--version", "1.6")["files"][0]["unanswered_requests"] == 25


def test_a_peers_text_stays_text():
    output = ocppj("check", "--version", "1.6", stdin=call("1", "Heartbeat", {"\x1b[2J\nforged": 1})).stdout
    assert (
        output.splitlines()[0] == "stdin:1: Heartbeat request: ['\\x1b[2J\\nforged']: unknown property [EXTRA_FIELDS]"
    )


@pytest.mark.slow
def test_a_longer_log_takes_no_more_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "MAX_UNANSWERED", 100)
    monkeypatch.setattr(lines, "CHUNK", 4096)
    peaks = []
    for count in (400, 4000, 24_000):  # the first run loads the bindings
        with (tmp_path / "log").open("w") as file:
            for number in range(count // 4):  # half of the requests are never answered
                file.write(f'> [2,"{number}","ClearCache",{{}}]\n< [3,"{number}",{{"status":"Accepted"}}]\n')
                file.write(f'noise\n> [2,"x{number}","Heartbeat",{{}}]\n')
        gc.collect()
        if count > 400:
            tracemalloc.start()
        try:
            result = ocppj("check", "--version", "1.6", tmp_path / "log")
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        assert f"Frames: {count // 4 * 3}. Lines skipped: {count // 4}." in result.stdout
    assert peaks[2] - peaks[1] < 5 * 20_000  # bytes for each further line, which is less than one reference


def on_a_terminal(*arguments, **environment):
    near, far = pty.openpty()
    command, output = [sys.executable, "-m", "ocppj", *map(str, arguments)], b""
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | environment
    with subprocess.Popen(command, stdin=far, stdout=far, stderr=far, env=environment | {"TERM": "xterm"}):
        os.close(far)
        with suppress(OSError):
            while data := os.read(near, 4096):
                output += data
    os.close(near)
    return output.decode()


@pytest.mark.slow
def test_colour_and_progress_are_for_a_terminal_alone(tmp_path):
    (tmp_path / "log").write_text(LOG, "utf-8")
    shown = on_a_terminal("check", tmp_path / "log")
    assert "100%" in shown
    assert "\x1b[33mThe smallest" in shown
    assert "\x1b[33mThe smallest" not in on_a_terminal("check", tmp_path / "log", NO_COLOR="1")
    assert "name a file, or pipe a log in" in on_a_terminal("check")
    piped = run_python("-m", "ocppj", "check", tmp_path / "log")
    assert ("\x1b" in piped.stdout, piped.stderr) == (False, "")


@pytest.mark.slow
def test_a_reader_that_has_seen_enough_causes_no_traceback(tmp_path):
    (tmp_path / "log").write_text(LOG * 2000, "utf-8")
    command = [sys.executable, "-m", "ocppj", "check", tmp_path / "log"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.readline()
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 1)
