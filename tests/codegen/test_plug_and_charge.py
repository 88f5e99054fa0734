"""The stock vendor `iso15118pnc`."""

import json
import logging
import re

import anyio
import pytest

from ocppj import InvalidPayload, Station, Tolerance, TransferRefused, v16
from ocppj.codegen.documents import SCHEMAS
from ocppj.model import FromCsms, FromStation
from ocppj.testing import connect, connect_raw
from ocppj.v16 import keys
from ocppj.v16.vendors import iso15118pnc
from tests.codegen.inputs import only_data_transfer
from tests.support.command import ocppj
from tests.support.parties import TIME, admitting, ask, call, handler, hear, open_csms, outcome
from tests.support.places import SHARED, needs_shared
from tests.support.processes import loaded_by
from tests.support.projects import Project, closed

ID = "org.openchargealliance.iso15118pnc"
FROM_STATION = ["Authorize", "Get15118EVCertificate", "GetCertificateStatus", "SignCertificate"]
FROM_CSMS = [
    "CertificateSigned",
    "DeleteCertificate",
    "GetInstalledCertificateIds",
    "InstallCertificate",
    "TriggerMessage",
]


def wrapped(message, data):
    return call("a", "DataTransfer", {"vendorId": ID, "messageId": message, "data": json.dumps(data)})


def test_each_message_has_one_sender():
    for marker, names in ((FromStation, FROM_STATION), (FromCsms, FROM_CSMS)):
        found = [name for name, each in vars(iso15118pnc).items() if marker in getattr(each, "__bases__", ())]
        assert sorted(found) == [f"{name}Request" for name in names]


async def test_a_csms_triggers_a_signing_request():
    frames = []
    triggered = handler(
        iso15118pnc.TriggerMessageHandler, lambda *_: iso15118pnc.TriggerMessageResponse(status="Accepted")
    )
    csms = open_csms(observer=lambda frame: frames.append(json.loads(frame.data)[-1]))
    async with connect(csms, Station("ws://test", "CP1", triggered)) as station:
        reply = await csms.call("CP1", iso15118pnc.TriggerMessageRequest())
        with pytest.raises(TypeError, match="sent by the csms"):
            await station.call(iso15118pnc.TriggerMessageRequest())
        with pytest.raises(TransferRefused, match="UnknownMessageId"):
            await csms.call("CP1", iso15118pnc.GetInstalledCertificateIdsRequest())
    assert reply.status is iso15118pnc.TriggerMessageStatusEnum.ACCEPTED
    assert frames[:2] == [
        {"vendorId": ID, "messageId": "TriggerMessage", "data": "{}"},
        {"status": "Accepted", "data": '{"status":"Accepted"}'},
    ]


@pytest.mark.parametrize("tolerance", [Tolerance.NONE, Tolerance.EXTRA_FIELDS])
async def test_a_token_with_the_type_that_201_has_needs_a_tolerance(tolerance, caplog):
    caplog.set_level(logging.INFO, "ocppj")
    accepted = iso15118pnc.AuthorizeResponse(id_token_info={"status": "Accepted"})
    csms = open_csms(handler(iso15118pnc.AuthorizeHandler, lambda *_: accepted), tolerance=tolerance)
    async with connect_raw(csms, "CP1", v16.VERSION) as socket:
        reply = await ask(socket, wrapped("Authorize", {"idToken": {"idToken": "DEABCC123456789", "type": "eMAID"}}))
    if tolerance:
        assert reply[2] == {"status": "Accepted", "data": accepted.to_json()}
        assert "tolerated EXTRA_FIELDS in AuthorizeRequest" in caplog.text
    else:
        assert reply[3] == "data.idToken.type: unknown property (Tolerance.EXTRA_FIELDS would accept this)"


@pytest.mark.parametrize("tolerance", [Tolerance.NONE, Tolerance.LETTER_CASE])
async def test_a_reply_is_read_under_the_stations_tolerance_too(tolerance):
    csms, results = open_csms(authenticate=admitting(tolerance=tolerance)), []
    async with connect_raw(csms, "CP1", v16.VERSION) as socket, anyio.create_task_group() as tasks:
        await ask(socket, call("a", "Heartbeat"))
        tasks.start_soon(outcome, results, csms.call("CP1", iso15118pnc.TriggerMessageRequest()))
        await socket.send(
            json.dumps([3, (await hear(socket))[1], {"status": "Accepted", "data": '{"status":"accepted"}'}])
        )
        while not results:
            await anyio.sleep(0.002)
    (result,) = results
    if tolerance:
        assert (result.status, [each.path for each in result.deviations]) == ("Accepted", ["data.status"])
    else:
        assert (type(result), result.tolerance) == (InvalidPayload, Tolerance.LETTER_CASE)


def test_it_costs_nothing_until_it_is_imported():
    assert [name for name in loaded_by("from ocppj import Csms, v16") if ".v16.vendors" in name] == []


@pytest.mark.parametrize(
    ("folder", "manifest", "modules"),
    [
        ("acme", 'id = "acme"', {"acme", "iso15118pnc"}),
        ("pnc", f'id = "{ID.upper()}"', {"pnc"}),
        ("pnc", f'id = "{ID}"\nversions = "2.1"', {"iso15118pnc"}),
    ],
)
def test_own_bindings_get_it_unless_they_have_that_vendor(tmp_path, folder, manifest, modules):
    files = only_data_transfer() | {f"v/{folder}/vendor.toml": manifest, f"v/{folder}/GoRequest.json": closed()}
    project = Project(tmp_path, 'schemas = "in"\nvendors = "v"\nversions = "1.6"', files).generate()
    assert {path.stem for path in (project.output / "v16" / "vendors").glob("[a-z]*.py")} == modules


def test_a_patch_reaches_it_only_by_name(tmp_path):
    patch = '[[patch]]\ntarget = "IdToken.idToken"\nset = { maxLength = 36 }\n'
    files = only_data_transfer() | {"p.toml": patch}
    project = Project(tmp_path, 'schemas = "in"\npatches = "p.toml"\nversions = "1.6"', files)
    assert "there is no type 'IdToken'" in project.refusal()
    project.write({"p.toml": patch + 'vendor = "iso15118pnc"'})
    assert len(project.generate().load("v16.vendors.iso15118pnc").IdToken(id_token="x" * 36).id_token) == 36


def note_sections():
    """By heading, as in `Authorize.req`. Headings stand at the start of a line, and the tables' rows are indented."""
    text = (SHARED / "spec" / "ocpp-1.6-iso15118-note.txt").read_text()
    parts = re.split(r"^[6-9]\.[\d.]+ (\S+)$", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@needs_shared
def test_every_field_limit_and_value_is_the_notes():
    sections, types = note_sections(), {}
    for path in (SCHEMAS / "vendors" / "iso15118pnc").glob("*.json"):
        schema = json.loads(path.read_text())
        types |= schema.get("definitions", {})
        types[
            path.stem.removesuffix("Response") + ".conf" if path.stem.endswith("Response") else path.stem[:-7] + ".req"
        ] = schema
    del (
        types["CertificateSigningUseEnumType"],
        types["SignCertificate.req"]["properties"]["certificateType"],
    )  # its example
    assert len(types) == 18 + 5 + 14
    for name, node in types.items():
        if "enum" in node:
            values = re.findall(r"^ {1,4}(?!VALUE)([A-Z]\w+)  ", sections[name], re.MULTILINE)
            assert [each[:18] for each in node["enum"]] == [each[:18] for each in values], name  # some are wrapped
            continue
        ours = {}
        for key, field in node["properties"].items():
            kind = field.get("items", field).get("$ref", "dateTime").rpartition("/")[2][:24]
            most = field.get("maxItems", "*") if "items" in field else 1
            ours[key[:24]] = (str(field.get("maxLength", kind)), f"{int(key in node.get('required', ()))}..{most}")
        rows = re.findall(r"^ +([a-z]\w+) +(?:\w+\[0\.\.(\d+)\]|(\w+)) +([01]\.\.[\d*])", sections[name], re.MULTILINE)
        assert ours == {key[:24]: (length or kind[:24], count) for key, length, kind, count in rows}, name


@needs_shared
def test_and_so_is_every_key():
    ours = {each.name: each for each in vars(keys).values() if isinstance(each, keys.ReadOnlyKey)}
    theirs = {name: text for name, text in note_sections().items() if "Accessibility" in text}
    assert len(theirs) == 7
    for name, text in theirs.items():
        access, kind = re.search(r"Accessibility +(\w+)\s+Type +(\w+)", text).groups()
        assert (ours[name].is_writable, ours[name].kind) == (access == "RW", getattr(keys, kind.upper()))


def checked(frames, *options):
    return ocppj("check", "--json", *options, stdin="\n".join(frames))


def answer(status, data):
    return json.dumps([3, "a", {"status": status, "data": data}])


def test_check_looks_inside_a_data_transfer():
    frames = [
        *(wrapped("Authorize", {"idToken": {"idToken": "x" * 21}}), answer("Accepted", '{"idTokenInfo":{}}')),
        *(wrapped("signcertificate", {"csr": "", "certificateType": "V2GCertificate"}), answer("Rejected", "busy")),
        *(wrapped("TriggerMessage", {}), answer("Accepted", "{'status': 'Accepted'}")),
        *(wrapped("Unheard", 1), answer("Accepted", "anything")),
        call("b", "Authorize", {"idTag": "A"}),
    ]
    faults = json.loads(checked(frames).stdout)["faults"]
    assert [(each["line"], each["path"], each["tolerance"]) for each in faults] == [
        (1, "data.idToken.idToken", "LONG_STRINGS"),
        (2, "data.idTokenInfo.status", None),
        (6, "data", None),
    ]
    assert [checked(frames[:1], "--version=1.6", f"--tolerate={each}").exit_code for each in ("ARRAYS", "ALL")] == [
        1,
        0,
    ]
    recorded = {"time": TIME, "identity": "CP1", "direction": "from_station", "version": "1.6", "frame": frames[4]}
    assert "TriggerMessage is not sent by the station" in checked([json.dumps(recorded)]).stdout
