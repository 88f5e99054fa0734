"""From a typed line to a request."""

import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocppj import v16, v21, v201
from ocppj.cli.console.requests import CommandError, as_word, build, commands_of, lines_in, split
from tests.support.parties import VERSIONS
from tests.support.samples import sample, schema_of


def payload(v, line):
    action, *words = split(line)
    return build(v.VERSION, action.text, words).request.to_dict()


@pytest.mark.parametrize(
    ("v", "line", "expected"),
    [
        (v16, "RemoteStartTransaction idTag=0042 connectorId=1", {"idTag": "0042", "connectorId": 1}),
        (v16, "remotestarttransaction id_tag=true", {"idTag": "true"}),
        (v16, "Reset type=soft", {"type": "Soft"}),
        (v16, 'Reset { "type": "Hard" }', {"type": "Hard"}),
        (v16, "ClearCache", {}),
        (v16, "GetConfiguration key=A,B", {"key": ["A", "B"]}),
        (v16, "GetConfiguration key='A,B' key.1=C key[2]=D", {"key": ["A,B", "C", "D"]}),
        (v16, 'GetConfiguration key=["A", "B ]"]', {"key": ["A", "B ]"]}),
        (v16, "ChangeConfiguration key=A value=", {"key": "A", "value": ""}),
        (v16, "ChangeConfiguration key=A value=a=b,it's#\\", {"key": "A", "value": "a=b,it's#\\"}),
        (v16, 'ChangeConfiguration key=A value="a \\"b\\"\\n"', {"key": "A", "value": 'a "b"\n'}),
        (v16, 'DataTransfer {"vendorId": "v"} data={"a": 1}', {"vendorId": "v", "data": '{"a": 1}'}),
        (v201, 'DataTransfer vendorId=v data={"a": 1}', {"vendorId": "v", "data": {"a": 1}}),
        (
            v201,
            "DataTransfer vendorId=v data.a=1 data.b='1' data.c=x",
            {"vendorId": "v", "data": {"a": 1, "b": "1", "c": "x"}},
        ),
        (v201, "ClearCache customData.vendorId=7 customData.n=7", {"customData": {"vendorId": "7", "n": 7}}),
        (v201, "ClearVariableMonitoring id=1,2", {"id": [1, 2]}),
        (v201, "CostUpdated totalCost=1.25 transactionId=7", {"totalCost": 1.25, "transactionId": "7"}),
        (v21, "UsePriorityCharging transactionId=1 activate=False", {"transactionId": "1", "activate": False}),
        (
            v201,
            "GetVariables getVariableData.component.name=A getVariableData.0.variable.name=B "
            'getVariableData.1.component={"name": "C"} getVariableData[1].variable.name=D',
            {"getVariableData": [{"component": {"name": c}, "variable": {"name": n}} for c, n in ("AB", "CD")]},
        ),
    ],
)
def test_a_value_is_read_by_its_fields_type(v, line, expected):
    assert payload(v, line) == expected


def test_a_time_can_be_counted_from_now():
    before = datetime.now(UTC).replace(microsecond=0)
    times = payload(v16, "GetDiagnostics location=ftp://h startTime=2030-01-31T12:00Z stopTime=now+15m")
    assert times["startTime"] == "2030-01-31T12:00:00Z"
    assert before <= datetime.fromisoformat(times["stopTime"]) - timedelta(minutes=15) <= datetime.now(UTC)


@pytest.mark.parametrize(
    ("v", "line", "explanation"),
    [
        (v16, "Rest", "OCPP 1.6 has no action 'Rest'; did you mean Reset?"),
        (v16, "Heartbeat", "Heartbeat is sent by the station, not by the CSMS"),
        (v16, "Reset", "type: required property is missing (see: help Reset)"),
        (v16, "Reset typ=Soft", "Reset has no field 'typ'; did you mean type?"),
        (v16, "Reset zzz=Soft", "Reset has no field 'zzz'; it has type"),
        (v16, "Reset type=Sotf", "type: expected one of Hard, Soft; did you mean Soft?"),
        (v16, "Reset type=Soft type=Hard", "type: given twice"),
        (v16, "Reset type.a=Soft", "type has no field 'a'"),
        (v16, "Reset Soft", "word 1 after Reset is not field=value"),
        (v16, "Reset {type: 1}", "not JSON at character 2"),
        (v16, 'Reset {"type":"Hard","type":"Soft"}', "the JSON gives a property twice"),
        (v16, "UnlockConnector connectorId=1.5", "connectorId: expected an integer"),
        (v16, f"RemoteStartTransaction idTag={'x' * 21}", "idTag: 21 characters"),
        (v16, "GetConfiguration key.999999=A", "key.999999: give item 0 first"),
        (v16, "GetDiagnostics startTime=2030-01-31T12:00:00", "startTime: expected a date-time with a zone"),
        (v201, "ChangeAvailability evse=1", "evse: expected JSON, or a dot"),
        (v201, "DataTransfer data=1 data.a=1", "data.a: an earlier value leaves no room for it"),
        (v201, f"DataTransfer data{'.a' * 40}=1", "a path has at most 32 parts"),
        (v201, "CostUpdated totalCost=1e999 transactionId=1", "totalCost: "),
    ],
)
def test_a_mistake_is_explained(v, line, explanation):
    with pytest.raises(CommandError) as caught:
        payload(v, line)
    assert str(caught.value).startswith(explanation)


def dotted(value, path=()):
    if isinstance(value, dict | list) and value:
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from dotted(item, (*path, str(step)))
    elif path:
        yield f"{'.'.join(path)}={json.dumps(value)}"


@pytest.mark.parametrize("v", VERSIONS)
def test_every_command_can_be_typed_as_dotted_paths(v):
    for name, action in commands_of(v.VERSION).items():
        whole = sample(schema_of(v.VERSION.name, f"{name}Request"))
        assert payload(v, " ".join([name, *dotted(whole)])) == action.request.from_dict(whole).to_dict()


PIECES = ["data", "vendorId=v ", "customData", *" .=,01{}[]\"'\\", "null", "NaN", "1e999", "\\ud800", "²"]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_line_is_a_request_or_a_mistake(text):
    with suppress(CommandError):
        assert "vendorId" in payload(v201, f"DataTransfer {text}")


@given(st.text())
def test_any_identity_can_be_typed(identity):
    (word,) = split(as_word(identity))
    assert (word.text, word.flaw, as_word(identity).isprintable()) == (identity, None, True)


@pytest.mark.parametrize("value", ["'a", '"a\\"', '"a"b', '"C:\\dir"', '{"a": "}"', '["a]'])
def test_an_unfinished_value_has_a_flaw(value):
    assert split(f"CP1 x={value}")[-1].flaw


def test_a_paste_is_split_into_commands():
    pasted = '# a {\nCP1 Reset {\n  "type": "Soft"\n}\n\nstations\nCP1 Reset {'
    assert list(lines_in(pasted)) == ["# a {", 'CP1 Reset { "type": "Soft" }', "stations", "CP1 Reset {"]
