"""Vendors' messages inside DataTransfer, and their customData."""

import json

import pytest

from ocppj import CallError, InvalidPayload, Station, Tolerance, TransferRefused, bridge
from ocppj.outbox import Outbox
from ocppj.testing import connect, connect_raw
from tests.codegen.inputs import only_data_transfer
from tests.support.parties import ask, boot_request, booting, call, echo, handler, open_csms
from tests.support.projects import Project, closed

INTEGER = {"type": "integer"}
FILES = only_data_transfer("BootNotification", "Heartbeat") | {
    "v/acme/vendor.toml": 'id = "com.Acme"\n[messages.GetPrice]\nid = "get-price"\nsender = "station"',
    "v/acme/GetPriceRequest.json": closed(["where"], where=closed(["connector"], connector=INTEGER)),
    "v/acme/GetPriceResponse.json": closed(["cents"], cents=INTEGER),
    "v/acme/PingRequest.json": {"type": "object"},
    "v/acme/Meter.json": {
        "type": "object",
        "properties": {"vendorId": {"const": "com.Acme"}, "readAt": {"type": "string", "format": "date-time"}},
        "required": ["vendorId", "readAt"],
    },
    "v/acme/CustomData.json": closed(level=INTEGER),
    "v/other-co/vendor.toml": 'id = "other"\nversions = "2.0.1"',
    "v/other-co/GetPriceRequest.json": closed(),
}
SETTINGS = 'versions = ["1.6", "2.0.1"]\nschemas = "in"\nvendors = "v"'


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("vendors"), SETTINGS, FILES).generate()


@pytest.fixture(params=["v16", "v201"])
def v(project, request):
    package = project.load(request.param)
    package.acme = project.load(f"{request.param}.vendors.acme")
    return package


def pricing(v, answer=None):
    def price(request, context):
        return v.acme.GetPriceResponse(cents=10 * request.where.connector)

    return handler(v.acme.GetPriceHandler, answer or price)


def as_data(v, value):
    return json.dumps(value, separators=(",", ":")) if v.VERSION.name == "1.6" else value


def transfer(v, data, vendor="com.Acme", message="get-price"):
    return call("a", "DataTransfer", {"vendorId": vendor, "messageId": message, "data": as_data(v, data)})


async def test_a_typed_call_in_each_direction_and_through_the_outbox(v, tmp_path):
    frames, pinged = [], handler(v.acme.StationPingHandler, lambda *_: v.acme.PingResponse())
    csms = open_csms(pricing(v), booting(v), observer=lambda frame: frames.append(json.loads(frame.data)[-1]))
    async with connect(csms, Station("ws://test", "CP1", pinged, outbox=Outbox(tmp_path / "o.db"))) as station:
        request = v.acme.GetPriceRequest(where={"connector": 2})
        assert await station.call(request) == v.acme.GetPriceResponse(cents=20)
        assert await csms.call("CP1", v.acme.PingRequest()) == v.acme.PingResponse()
        with pytest.raises(TypeError, match="GetPriceRequest is sent by the station"):
            await csms.call("CP1", request)
        await station.call(boot_request(v))
        assert (await (await station.enqueue(request)).response()).cents == 20
    assert frames[:4] == [
        {"vendorId": "com.Acme", "messageId": "get-price", "data": as_data(v, {"where": {"connector": 2}})},
        {"status": "Accepted", "data": as_data(v, {"cents": 20})},
        {"vendorId": "com.Acme", "messageId": "Ping", "data": as_data(v, {})},
        {"status": "Accepted"},
    ]


@pytest.mark.parametrize("has_own", [False, True])
async def test_what_is_unknown_goes_to_the_applications_own_handler_or_gets_a_status(v, has_own):
    async with connect_raw(open_csms(pricing(v), *[echo(v)] * has_own), "CP1", v.VERSION) as socket:
        for ids, status in ((("x", "get-price"), "UnknownVendorId"), (("com.Acme", "x"), "UnknownMessageId")):
            assert (await ask(socket, transfer(v, 1, *ids)))[2]["status"] == ("Accepted" if has_own else status)
        reply = await ask(socket, transfer(v, {"where": {"connector": 1}}, "COM.ACME"))
        assert ("cents" in str(reply)) == (v.VERSION.name == "1.6")


async def test_data_that_does_not_fit_is_refused_with_its_path(v):
    async with connect_raw(open_csms(pricing(v), tolerance=Tolerance.ARRAYS), "CP1", v.VERSION) as socket:
        _, _, code, description, _ = await ask(socket, transfer(v, {"where": {"connector": "1"}}))
        assert (code, description) == (
            "TypeConstraintViolation",
            "data.where.connector: expected an integer, got a string (Tolerance.SCALAR_TYPES would accept this)",
        )
        assert (await ask(socket, transfer(v, [])))[3] == "data: expected an object, got a list"
        missing = await ask(socket, call("a", "DataTransfer", {"vendorId": "com.Acme", "messageId": "get-price"}))
        assert missing[3] == "data.where: required property is missing"


async def test_a_stations_tolerance_holds_for_the_data_even_behind_middleware(v):
    async def copying(call, proceed):
        return await proceed(call.request.model_copy())

    def price(request, context):
        seen.append(
            (
                request.where.connector,
                [each.path for each in context.deviations],
                context.deviations == request.deviations,
            )
        )
        return v.acme.GetPriceResponse(cents=1)

    seen = []
    csms = open_csms(pricing(v, price), tolerance=Tolerance.SCALAR_TYPES, middleware=[copying])
    async with connect_raw(csms, "CP1", v.VERSION) as socket:
        assert (await ask(socket, transfer(v, {"where": {"connector": "1"}})))[2]["status"] == "Accepted"
    assert seen == [(1, ["data.where.connector"], True)]


@pytest.mark.parametrize(
    ("payload", "kind", "text"),
    [
        ({"status": "UnknownMessageId"}, TransferRefused, "UnknownMessageId"),
        ({"status": "Accepted"}, InvalidPayload, "data."),
    ],
)
async def test_a_reply_that_is_no_response_reaches_the_caller_as_an_error(v, payload, kind, text):
    def answer(*_):
        return v.DataTransferResponse.from_json(json.dumps(payload))

    csms = open_csms(handler(v.CsmsDataTransferHandler, answer))
    async with connect(csms, Station("ws://test", "CP1", versions=[v.VERSION])) as station:
        with pytest.raises(kind, match=text):
            await station.call(v.acme.GetPriceRequest(where={"connector": 1}))


async def test_a_handler_refuses_with_a_status_and_one_that_fails_is_an_internal_error(v):
    async def answer(request, context):
        if request.where.connector == 1:
            raise TransferRefused
        return await context.peer.call(v.acme.PingRequest()) if request.where.connector == 2 else None

    station = Station(
        "ws://test", "CP1", handler(v.StationDataTransferHandler, lambda *_: v.DataTransferResponse(status="Rejected"))
    )
    async with connect(open_csms(pricing(v, answer)), station):
        with pytest.raises(TransferRefused) as refused:
            await station.call(v.acme.GetPriceRequest(where={"connector": 1}))
        assert (refused.value.status, refused.value.response.status) == ("Rejected", "Rejected")
        for connector in (2, 3):
            with pytest.raises(CallError, match="InternalError"):
                await station.call(v.acme.GetPriceRequest(where={"connector": connector}))


async def test_a_tolerance_holds_for_the_data_through_the_bridge(tmp_path):
    project = Project(tmp_path, 'versions = ["2.0.1", "2.1"]\nschemas = "in"\nvendors = "v"', FILES).generate()
    old, new = project.load("v201"), project.load("v21")
    new.acme = project.load("v21.vendors.acme")
    csms = open_csms(bridge.serve_as(old.VERSION, pricing(new)), tolerance=Tolerance.SCALAR_TYPES)
    async with connect_raw(csms, "CP1", old.VERSION) as socket:
        assert (await ask(socket, transfer(old, {"where": {"connector": "1"}})))[2]["data"] == {"cents": 10}


def test_two_handlers_for_one_message_and_two_vendors_on_one_class(project):
    acme, other = project.load("v201.vendors.acme"), project.load("v201.vendors.other_co")

    class Both(acme.GetPriceHandler, other.CsmsGetPriceHandler):
        async def on_acme_get_price(self, request, context): ...
        async def on_other_co_get_price(self, request, context): ...

    with pytest.raises(ValueError, match="two handlers for get-price of com.Acme"):
        open_csms(Both(), Both())
    assert not (project.output / "v16" / "vendors" / "other_co.py").exists()


def test_names_as_vendors_choose_them(tmp_path):
    definitions = {"CustomDataType": {"type": "object"}, "Warning": closed(code=INTEGER)}
    references = {"customData": {"$ref": "#/definitions/CustomDataType"}, "warning": {"$ref": "#/definitions/Warning"}}
    files = only_data_transfer() | {
        "v/acme/vendor.toml": 'id = "a"',
        "v/acme/Go.schema.json": closed(response=closed(), handler=closed(), **references)
        | {"definitions": definitions},
        "v/acme/GoResponse.schema.json": closed(done=INTEGER),
        "v/acme/Fan.json": closed(vendorId={"enum": ["a", "b"]}),
    }
    project = Project(tmp_path, 'versions = "2.0.1"\nschemas = "in"\nvendors = "v"', files)
    acme = project.generate().load("v201.vendors.acme")
    request = acme.GoRequest(
        response=acme.GoResponseType(),
        handler=acme.GoHandlerType(),
        warning=acme.WarningType(code=1),
        custom_data=acme.CustomDataType(vendorId="a"),
    )
    assert acme.GoRequest.from_json(request.to_json()) == request
    assert (acme.GoResponse(done=1).done, acme.Fan().to_json()) == (1, '{"vendorId":"a"}')


def test_custom_data(project):
    v, acme = project.load("v201"), project.load("v201.vendors.acme")
    text = '{"customData":{"vendorId":"com.Acme","readAt":"2025-03-04T05:06:07Z","more":null}}'
    received = v.HeartbeatRequest.from_json(text).custom_data
    meter = received.parse(acme.Meter)
    assert (meter.read_at.year, v.HeartbeatRequest(custom_data=meter).to_json()) == (2025, text)
    assert v.CustomData(vendor_id="other").parse(acme.Meter) is None
    with pytest.raises(InvalidPayload, match="readAt: unknown property"):
        received.parse(acme.AcmeCustomData)
    with pytest.raises(InvalidPayload, match="readAt: 'soon' is not an RFC 3339"):
        v.CustomData(vendor_id="com.Acme", readAt="soon").parse(acme.Meter)
    assert acme.AcmeCustomData(level=1).to_json() == '{"vendorId":"com.Acme","level":1}'


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ({"v/new/A.json": closed()}, "v/new: a vendor's folder needs a vendor.toml"),
        ({"v/new/vendor.toml": 'id = "a"'}, "v/new: holds no schemas"),
        ({"v/class/vendor.toml": 'id = "a"'}, "v/class: name clash"),
        ({"v/acme/vendor.toml": 'ID = "a"'}, "vendor.toml#/ID: unknown key 'ID'; did you mean id?"),
        ({"v/acme/vendor.toml": 'id = "a"'}, "Meter.json#/properties/vendorId: expected a string that admits 'a'"),
        ({"v/acme/vendor.toml": 'id = "a"\n[messages.Pong]'}, "#/messages/Pong: there is no PongRequest.json; did"),
        ({"v/acme/vendor.toml": 'id = "com.Acme"\nmessages.GetPrice.id = "ping"'}, "is used twice"),
        ({"v/acme/Request.json": closed()}, "v/acme/Request.json: name the file after its action"),
        ({"v/acme/Fan.json": closed(vendor_id=INTEGER)}, "Fan.json#/properties/vendor_id: name clash"),
        ({"v/acme/Fan.json": closed(**{"Fan.a": INTEGER})}, "Fan.json#/properties/Fan.a: name clash"),
        ({"v/acme/LostResponse.json": closed()}, "LostResponse.json: LostResponse belongs to no action"),
        ({"v/acme/PingRequest.json": {"type": "string"}}, 'PingRequest.json: a message must have "type": "object"'),
        ({"v/acme/PingRequest.json": closed(a={"oneOf": []})}, "PingRequest.json#/properties/a/oneOf: unknown keyword"),
    ],
)
def test_a_mistake(tmp_path, files, error):
    assert error in Project(tmp_path, SETTINGS, FILES | files).refusal()
