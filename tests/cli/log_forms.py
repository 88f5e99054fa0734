"""Frames that are awkward to quote, and the ways in which logs write them."""

import csv
import html
import io
import json
import pprint
import re
import shlex

from tests.support.command import ocppj
from tests.support.parties import TIME

AWKWARD = 'O\'B "é" \\n;,\t[\U0001f50c}'.ljust(20, "x")
"""It has the greatest length allowed, so one character too many shows."""
VALID = [
    [2, "a-1", "BootNotification", {"chargePointVendor": AWKWARD, "chargePointModel": "Box"}],
    [3, "a-1", {"status": "Accepted", "currentTime": TIME, "interval": 60}],
    [2, "b-2", "DataTransfer", {"vendorId": "V", "messageId": "", "data": '[2,"x","Inner",{"a":"wait..."}]'}],
    [4, "b-2", "NotSupported", "", {"flags": [True, None, -1.5]}],
    [2, "c-3", "StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": "Available"}],
    [3, "c-3", {}],
]
FAULTY = [[2, "d-4", "Authorize", {"idTag": AWKWARD + "x"}], [3, "d-4", {"idTagInfo": {"status": "accepted"}}]]
FAULTS = [("Authorize", "idTag", "LONG_STRINGS"), ("Authorize", "idTagInfo.status", "LETTER_CASE")]


def wire(frame):
    return json.dumps(frame, ensure_ascii=False, separators=(",", ":"))


def pretty(frame):
    return json.dumps(frame, indent=2)


def row(text, **dialect):
    output = io.StringIO()
    csv.writer(output, **dialect).writerow([TIME, "CP1", text, "in"])
    return output.getvalue().rstrip()


def prefixed(lines, prefix="2025-03-04 05:06:07.{} INFO rpc.c:{}: "):
    return "\n".join(prefix.format(998 + number, 7 * number) + line for number, line in enumerate(lines))


def wrapped(text, width):
    return [text[start : start + width] for start in range(0, len(text), width)]


def recorded(text, identity="CP1", direction="from_station", version="1.6"):
    return json.dumps({"time": TIME, "identity": identity, "direction": direction, "version": version, "frame": text})


QUOTINGS = {
    "prefix": lambda text: f"[{TIME}] INFO >> {text} (12 ms)",
    "csv": row,
    "csv, all quoted": lambda text: row(text, quoting=csv.QUOTE_ALL),
    "semicolons": lambda text: row(text, delimiter=";"),
    "tabs": lambda text: row(text, delimiter="\t"),
    "csv with backslashes": lambda text: row(text, doublequote=False, escapechar="\\", quoting=csv.QUOTE_ALL),
    "csv without quotes": lambda text: row(text, quoting=csv.QUOTE_NONE, escapechar="\\"),
    "csv that escapes only commas": lambda text: row(text, quoting=csv.QUOTE_NONE, escapechar="\\", quotechar=None),
    "csv saved twice": lambda text: row(row(text), delimiter=";"),
    "json": lambda text: json.dumps({"msg": f"received {text}", "level": "info"}),
    "json twice": lambda text: json.dumps({"message": json.dumps({"frame": text})}),
    "json in csv": lambda text: row(json.dumps({"frame": text})),
    "csv in json": lambda text: json.dumps({"line": row(text)}),
    "c#": lambda text: '{"m":"' + json.dumps(text)[1:-1].replace("\\\\", "\\u005C").replace('\\"', "\\u0022") + '"}',
    "logfmt": lambda text: f"level=info msg={json.dumps(text, ensure_ascii=False)} size=3",
    "nginx": lambda text: (
        '"' + "".join(chr(x) if x < 127 and x not in b'"\\' else f"\\x{x:02X}" for x in text.encode())
    ),
    "repr": lambda text: f"got {text!r}",
    "bytes": lambda text: f"got {text.encode()!r}",
    "repr in json": lambda text: json.dumps({"msg": f"got {text!r}"}),
    "format string": lambda text: f"got '{text}' from the socket",
    "sql": lambda text: "INSERT INTO log VALUES (1, '" + text.replace("'", "''") + "');",
    "html": lambda text: f"<td>{html.escape(text)}</td>",
    "html twice": lambda text: f"<td>{html.escape(html.escape(text))}</td>",
    "shell": lambda text: f"send {shlex.quote(text)}",
    "shell with backslashes": lambda text: "send '" + text.replace("'", "'\\''") + "'",
    "powershell": lambda text: 'send "' + text.replace('"', '`"') + '"',
    "rust": lambda text: re.sub(r"[^ -~]", lambda x: f"\\u{{{ord(x[0]):x}}}", json.dumps(text, ensure_ascii=False)),
    "colours": lambda text: f"\x1b[32mINFO\x1b[0m {text[:1]}\x1b[1m{text[1:]}\x1b[0m",
}
"""Each takes the text of a frame."""

LAYOUTS = {
    "values": lambda frame: f"got {frame!r}",
    "values in csv": lambda frame: row(repr(frame)),
    "values in json": lambda frame: json.dumps({"msg": f"got {frame!r}"}),
    "pprint": lambda frame: pprint.pformat(frame, width=70),
    "pretty in csv": lambda frame: row(pretty(frame)),
    "pretty in json": lambda frame: json.dumps({"frame": pretty(frame)}),
    "pretty in repr": lambda frame: repr(pretty(frame)),
    "pretty in syslog": lambda frame: "Mar  4 05:06:07 host app: " + pretty(frame).replace("\n", "#012"),
    "pretty behind prefixes": lambda frame: prefixed(f"recv {pretty(frame)}".splitlines()),
    "pretty behind a bar": lambda frame: prefixed(pretty(frame).splitlines(), "csms_1  | "),
    "pretty in docker": lambda frame: "\n".join(
        wire({"log": f"{line}\n", "stream": "stdout", "time": TIME}) for line in pretty(frame).splitlines()
    ),
    "wrapped": lambda frame: "\n".join(wrapped(wire(frame), 40)),
    "wrapped behind prefixes": lambda frame: prefixed(wrapped(f"-> {wire(frame)}", 33)),
    "wrapped and numbered": lambda frame: prefixed(wrapped(wire(frame), 25), "I ({}) ws[{}]: "),
    "split by kubernetes": lambda frame: re.sub(
        r" P (?=.*\Z)", " F ", prefixed(wrapped(wire(frame), 50), "2025-03-04T05:06:07.{}{}Z stdout P ")
    ),
    "pretty from a web page": lambda frame: pretty(frame).replace(" ", "\xa0"),
    "pretty with ^M": lambda frame: pretty(frame).replace("\n", "^M\n"),
    "escaped and wrapped": lambda frame: prefixed(wrapped(json.dumps(wire(frame)), 50)),
}
"""Each takes a frame as a list."""


def checked(lines, *options):
    log = lines if isinstance(lines, str) else "\n".join(lines) + "\n"
    return json.loads(ocppj("check", "--json", *options, stdin=log).stdout)


def faults(result):
    return [(each["action"], each["path"], each["tolerance"]) for each in result["faults"]]


def notices(result):
    return [(each["line"], each["kind"], each["cause"]) for each in result["notices"]]


def counts(result, *keys):
    return tuple(result["files"][0][key] for key in keys)
