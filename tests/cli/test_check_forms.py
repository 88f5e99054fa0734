"""However a frame is logged, a valid one is no fault, and an invalid one is never passed over in silence."""

import base64
import csv
import io
import json
import random
import urllib.parse

import pytest

from ocppj.cli.check import lines
from ocppj.cli.check.parsing import Hidden
from tests.cli.log_forms import (
    FAULTS,
    FAULTY,
    LAYOUTS,
    QUOTINGS,
    VALID,
    checked,
    counts,
    faults,
    notices,
    prefixed,
    pretty,
    row,
    wire,
    wrapped,
)
from tests.support.command import ocppj

FORMS = {name: lambda frame, quote=quote: quote(wire(frame)) for name, quote in QUOTINGS.items()} | LAYOUTS
FIRST = wire(VALID[4])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(form):
    result = checked(map(FORMS[form], VALID + FAULTY))
    assert (faults(result), notices(result)) == (FAULTS, [])
    assert counts(result, "frames", "unanswered_requests", "unpaired_replies", "skipped_lines") == (8, 0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("form", QUOTINGS)
@pytest.mark.parametrize(
    "text",
    [
        '[2,"1","Heartbeat",{"a":1,}]',
        '[2,"1","Heartbeat",{"a":True}]',
        '[2,"1","Heartbeat" {}]',
        '[2,null,"Heartbeat",{}]',
        '[2,1,"Heartbeat",{}]',
        '["2","1","Heartbeat",{}]',
        '[2.0,"1","Heartbeat",{}]',
        '[12,"1","Heartbeat",{}]',
        '[2,"Heartbeat",{}]',
        '[3,"1"]',
    ],
)
def test_a_broken_frame_is_a_fault_in_every_quoting(form, text):
    result = checked([QUOTINGS[form](text), FIRST], "--version", "1.6")
    assert ({each["line"] for each in result["faults"]}, counts(result, "frames")) == ({1}, (2,))


@pytest.mark.parametrize(
    "text",
    [
        "[ 2, '1', 'Authorize', { idTag: 'A', extra: null } ]",
        "[\n  2,\n  '1',\n  'Authorize',\n  { idTag: \"O'B\", 'extra': `'\"` }\n]",
        '[2, "1", "Authorize", {"idTag"=>"A", :extra=>nil}]',
        '[2, "1", "Authorize", %{"idTag" => "A", "extra" => %{}}]',
        "[2, u'1', u'Authorize', {u'idTag': u'A', u'extra': [1.5e3, False,]}]",
        "[2,\u201c1\u201d,\u201cAuthorize\u201d,{\u201cidTag\u201d:\u201cA\u201d,\u201cextra\u201d:1}]",
        'string(44) "[2,"1","Authorize",{"idTag":"A","extra":1}]"',
    ],
)
def test_other_languages_values_are_read(text):
    assert faults(checked([text])) == [("Authorize", "extra", "EXTRA_FIELDS")]


@pytest.mark.parametrize(
    "text",
    [
        "[2, id-1, Authorize, {idTag=A}]",
        "[2, id-1, Authorize, AuthorizeRequest(idTag=A)]",
        '[2, "id-1", "Authorize", { idTag = A }]',
        "[2 id-1 Authorize map[idTag:A]]",
        '[2 "id-1" "Authorize" {A}]',
        "Array\n(\n    [0] => 2\n    [1] => id-1\n    [2] => Authorize\n    [3] => Array\n        (\n",
        "array (\n  0 => 2,\n  1 => 'id-1',\n  2 => 'Authorize',\n  3 => \n  array (\n",
        'array(4) {\n  [0]=>\n  int(2)\n  [1]=>\n  string(4) "id-1"\n  [2]=>\n  string(9) "Authorize"\n',
        "[ 2, 'id-1', 'Authorize', { idTag: [Object] } ]",
        "(2, 'id-1', 'Authorize', {'idTag': 'A'})",
        'Array [Number(2), String("id-1"), String("Authorize"), Object {"idTag": String("A")}]',
        "[2, 'id-1', 'Authorize', {'idTag': Decimal('1')}]",
    ],
)
def test_values_without_their_types_are_hidden_and_their_reply_is_checked(text):
    result = checked([f"recv {text}", wire([3, "id-1", {}])], "--version", "1.6")
    assert [each[1:] for each in notices(result)] == [("hidden", Hidden.UNTYPED)]
    assert faults(result) == [("Authorize", "idTagInfo", None)]


def test_a_reply_that_java_printed_is_not_one_with_a_numeric_id():
    result = checked(["in [2, 7, Heartbeat, {}]", "out [3, 7, {}]", "out [3, x-8, {}]", "out [3, 9, {a=1}]", FIRST])
    assert (faults(result), counts(result, "hidden_frames", "frames")) == ([], (4, 1))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (str(list(FIRST.encode())).replace(",", ""), Hidden.ENCODED),
        (f"<Buffer {FIRST.encode().hex(' ')}>", Hidden.ENCODED),
        (base64.b64encode(FIRST.encode()).decode(), Hidden.ENCODED),
        (urllib.parse.quote(FIRST), Hidden.ENCODED),
        (f"\\{FIRST[:-1]}\\]", Hidden.ENCODED),
        (FIRST[3:], Hidden.HEADLESS),
        ('[]interface {}{2, "1", "Heartbeat", map[string]interface {}{}}', Hidden.UNTYPED),
        (f"recv {FIRST[:40]}", Hidden.CUT),
        (row(FIRST[:40]), Hidden.CUT),
        (repr(VALID[4])[:50], Hidden.CUT),
        (f"{FIRST[:40]}...", Hidden.SHORTENED),
        (f"{FIRST[:48]}\u2026 (31 more bytes)", Hidden.SHORTENED),
        (f"{FIRST[:40]} [truncated]", Hidden.SHORTENED),
        (f"{FIRST[:58]}...{FIRST[-16:]}", Hidden.SHORTENED),
        (f"{repr(VALID[4])[:50]}...", Hidden.SHORTENED),
    ],
)
def test_a_frame_that_the_form_hides_is_named(text, reason):
    result = checked([wire(VALID[0]), text, wire(VALID[1])])
    assert (faults(result), notices(result)) == ([], [(2, "hidden", reason)])


@pytest.mark.parametrize("form", ["prefix", "csv", "tabs", "json", "repr", "bytes"])
def test_no_cut_makes_a_fault_or_loses_the_frame(form):
    text = wire([2, "1", "StartTransaction", {"connectorId": 1, "idTag": "A", "meterStart": 10, "timestamp": "x" * 5}])
    text = text.replace("xxxxx", "2025-03-04T05:06:07Z")
    cut = [text[:end] + mark for end in range(6, len(text)) for mark in ("", "...", f"...{text[-24:]}")]
    result = checked([FIRST, *map(QUOTINGS[form], cut)], "--version", "1.6")
    assert faults(result) == []
    assert sum(counts(result, "frames", "hidden_frames", "repeated_frames")) == len(cut) + 1


@pytest.mark.parametrize("prefix", ["", "2025-03-04 05:06:07.{} INFO rpc.c:{}: ", "12:00:{}:COM:{}:"])
def test_no_width_of_wrapping_changes_the_result(prefix):
    frames = [wire(frame) for frame in VALID[:2] + FAULTY]
    widths = range(8, 70)
    result = checked([prefixed(wrapped(f"-> {text}", width), prefix) for width in widths for text in frames])
    assert set(faults(result)) <= set(FAULTS)
    assert len(faults(result)) + counts(result, "hidden_frames")[0] == 2 * len(widths)
    assert sum(counts(result, "frames", "hidden_frames")) == 4 * len(widths)


def test_spaces_that_pad_wrapped_lines_make_no_fault():
    result = checked([prefixed(f"{piece}  " for piece in wrapped(wire(VALID[0]), 40)), FIRST])
    assert (faults(result), notices(result)) == ([], [(1, "hidden", Hidden.WRAPPED)])


def test_a_line_from_elsewhere_amid_a_frame_makes_no_fault():
    pieces = wrapped(wire(VALID[0]), 30)
    spread = pretty(VALID[0]).splitlines()
    for parts in (pieces, spread):
        for index in range(1, len(parts)):
            result = checked([prefixed([*parts[:index], "the disk is nearly full", *parts[index:]]), FIRST])
            assert faults(result) == []
            assert sum(counts(result, "frames", "hidden_frames")) >= 2


@pytest.mark.parametrize("indent", [0, 2])
def test_a_spread_frame_that_stops_early_is_hidden(indent):
    spread = json.dumps(VALID[0], indent=indent).splitlines()
    for end in range(3, len(spread)):
        result = checked([prefixed([*spread[:end], "shutting down"]), FIRST])
        assert (faults(result), counts(result, "frames", "hidden_frames")) == ([], (1, 1))


@pytest.mark.parametrize("record", [lambda line: wire({"message": line, "at": 1}), row], ids=["json", "csv"])
def test_an_indented_frame_with_a_record_for_each_line_is_hidden(record):
    result = checked([*(record(line) for frame in VALID for line in pretty(frame).splitlines()), FIRST])
    assert faults(result) == []
    assert [cause for _, _, cause in notices(result)].count(Hidden.WRAPPED) == len(VALID)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_frames_that_a_spreadsheet_split_into_cells_are_hidden(delimiter):
    saved = io.StringIO()
    csv.writer(saved, delimiter=delimiter).writerows(csv.reader(map(wire, VALID[4:] + FAULTY)))
    result = checked([*saved.getvalue().splitlines(), FIRST], "--version", "1.6")
    assert (faults(result), notices(result)) == ([], [(line, "hidden", Hidden.SPLIT) for line in (1, 2, 3, 4)])


def test_a_syntax_error_in_an_indented_frame_is_a_fault():
    broken = pretty(VALID[0]).replace('"Box"', '"Box",')
    result = checked([broken, prefixed(broken.splitlines()), FIRST])
    assert [each["line"] for each in result["faults"]] == [1, 10]


def test_an_ellipsis_that_the_station_sent_excuses_nothing():
    frame = [2, "1", "StatusNotification", VALID[4][3] | {"info": "Starting...", "connectorId": "1"}]
    assert faults(checked([f"recv {wire(frame)}"])) == [("StatusNotification", "connectorId", "SCALAR_TYPES")]


def test_other_lists_are_not_frames():
    noise = ["ports [1, 2, 3]", "[1, 'a', 'b']", "[2, 'a', 'b']", '[1, "a", "b"]', "took [", "[2] done", "[3, 4] x"]
    result = checked([*noise, FIRST])
    assert (result["faults"], result["notices"], counts(result, "frames", "skipped_lines")) == ([], [], (1, 7))


def test_hidden_frames_are_listed_up_to_a_bound_and_all_counted():
    result = ocppj("check", stdin="\n".join([FIRST, *(f'recv [2,"{n}","Heart...' for n in range(50))]))
    assert (result.exit_code, result.stdout.count("hidden: the logger shortened the frame")) == (0, 20)
    assert "Further warnings and hidden frames like those above: 30." in result.stdout
    assert result.stdout.endswith("were not checked: 50.\nNo faults in the frames that could be checked.\n")


def test_a_log_that_hides_every_frame_does_not_pass():
    result = ocppj("check", stdin="[2 1 Heartbeat map[]]")
    assert (result.exit_code, "its form hides all 1" in result.stderr) == (2, True)


def test_a_line_beyond_the_bound_is_read_in_parts(monkeypatch):
    monkeypatch.setattr(lines, "MAX_FRAME", 5000)
    result = checked(json.dumps([VALID[4], VALID[5]] * 3000))
    assert (faults(result), counts(result, "frames", "hidden_frames")) == ([], (6000, 0))


def test_joining_stops_when_it_has_cost_too_much(monkeypatch):
    monkeypatch.setattr(lines, "_EFFORT", 0)
    assert notices(checked([prefixed(wrapped(FIRST, 40)), FIRST])) == [(1, "hidden", Hidden.CUT)]


@pytest.mark.slow
def test_damaged_logs_cause_no_traceback():
    chance = random.Random(1)
    texts = [form(frame) for form in FORMS.values() for frame in VALID]
    log = []
    for _ in range(3000):
        one, other = chance.choices(texts, k=2)
        log.append(one[: chance.randrange(len(one))] + chance.choice(["", "\n", other[chance.randrange(len(other)) :]]))
    assert counts(checked(log, "--version", "2.1"), "frames")[0] > 100
