"""Handlers of 2.1 that serve stations of 2.0.1."""

import json

import anyio
import pytest

from ocppj import CallError, InvalidPayload, Station, Tolerance, WrongVersion, bridge, v16, v21, v201
from ocppj.testing import accepting, connect, connect_raw, sample
from tests.support.parties import ask, call, echo, handler, hear, heartbeat, open_csms, transfer

TOKEN = {"idToken": {"idToken": "A", "type": "ISO14443"}}


def bridged(*handlers):
    return open_csms(*handlers, bridge.serve_as(v201.VERSION, *handlers))


def station(v, *handlers):
    return Station("ws://test/ocpp", "CP1", *handlers or [echo(v, "Station")])


@pytest.mark.parametrize("v", [v201, v21])
async def test_the_handler_sees_21_and_its_peer_takes_21(v):
    seen = []

    async def before(request, context):
        seen.extend([type(request), context.version, await context.peer.call(transfer("down", v21))])

    async with connect(bridged(echo(v21, before=before)), station(v)) as link:
        assert await link.call(transfer("up", v)) == v.DataTransferResponse(status="Accepted", data="up")
    assert seen == [v21.DataTransferRequest, v.VERSION, v21.DataTransferResponse(status="Accepted", data="down")]


async def test_what_21_would_refuse_is_on_the_context():
    seen = []

    def note(request, context):
        seen.extend([request.reservation_id, *(each.path for each in context.deviations)])
        return v21.ReservationStatusUpdateResponse()

    async with connect(bridged(handler(v21.ReservationStatusUpdateHandler, note)), station(v201)) as link:
        await link.call(v201.ReservationStatusUpdateRequest(reservation_id=-1, reservation_update_status="Expired"))
    assert seen == [-1, "reservationId"]


@pytest.mark.parametrize(
    ("response", "logged"),
    [
        (
            v21.AuthorizeResponse(id_token_info={"status": "Accepted"}, allowed_energy_transfer=["DC"]),
            "allowedEnergyTransfer: no such property in OCPP 2.0.1",
        ),
        (None, "expected a 2.1 AuthorizeResponse, got a NoneType"),
    ],
)
async def test_a_response_that_201_cannot_carry_is_the_handlers_failure(response, logged, caplog):
    async with connect(bridged(handler(v21.AuthorizeHandler, lambda *_: response)), station(v201)) as link:
        with pytest.raises(CallError, match="InternalError"):
            await link.call(v201.AuthorizeRequest.from_dict(TOKEN))
    assert logged in caplog.text


@pytest.mark.parametrize("v", [v201, v21])
async def test_call_reaches_either_version(v):
    csms = bridged(heartbeat(v21))
    async with connect(csms, station(v)):
        assert await bridge.call(csms, "CP1", transfer(1, v21)) == v21.DataTransferResponse(status="Accepted", data=1)


async def test_a_call_that_201_cannot_carry_raises_before_it_is_sent():
    frames = []
    csms = open_csms(bridge.serve_as(v201.VERSION, heartbeat(v21)), observer=frames.append)
    async with connect(csms, station(v201)):
        with pytest.raises(InvalidPayload, match="type: 'ImmediateAndResume' is not a ResetEnum in OCPP 2.0.1"):
            await bridge.call(csms, "CP1", v21.ResetRequest(type="ImmediateAndResume"))
        with pytest.raises(WrongVersion, match="has no GetTariffs"):
            await bridge.call(csms, "CP1", v21.GetTariffsRequest(evse_id=1))
        with pytest.raises(TypeError, match="takes a request of OCPP 2.1"):
            await bridge.call(csms, "CP1", v201.ClearCacheRequest())
    assert frames == []


@pytest.mark.parametrize("v", [v201, v21])
async def test_an_invalid_payload_says_whether_the_request_was_sent(v):
    csms = bridged(heartbeat(v21))
    unwritable = transfer(1, v21).model_copy(update={"data": object()})
    unfit = unwritable if v is v21 else v21.ResetRequest(type="ImmediateAndResume")
    async with connect_raw(csms, "CP1", v.VERSION) as socket, anyio.create_task_group() as tasks:
        await ask(socket, call("a", "Heartbeat"))
        with pytest.raises(InvalidPayload, match="^the request does not fit, and nothing was sent: "):
            await bridge.call(csms, "CP1", unfit)

        async def answer():
            await socket.send(json.dumps([3, (await hear(socket))[1], {"status": "Perhaps"}]))

        tasks.start_soon(answer)
        with pytest.raises(InvalidPayload, match="^the request was sent, and its reply is invalid: status: ") as caught:
            await bridge.call(csms, "CP1", v21.ClearCacheRequest())
    assert (caught.value.faults[0].path, caught.value.tolerance) == ("status", Tolerance.UNKNOWN_ENUMS)


async def test_a_stations_handlers_are_bridged_too():
    csms = open_csms(heartbeat(v201))
    async with connect(csms, station(v201, bridge.serve_as(v201.VERSION, echo(v21, "Station")))):
        assert (await csms.call("CP1", transfer(1, v201))).data == 1


async def test_the_accepting_handlers_of_either_side_answer_every_action_through_the_bridge():
    csms = bridged(accepting(v21.VERSION, "csms"))
    async with connect(csms, station(v201, bridge.serve_as(v201.VERSION, accepting(v21.VERSION, "station")))) as link:
        for action in v201.VERSION.actions.values():
            request = sample(action.request)
            response = await (csms.call("CP1", request) if action.sender == "csms" else link.call(request))
            assert type(response) is action.response


@pytest.mark.parametrize(
    ("version", "handlers", "text"),
    [
        (v16.VERSION, heartbeat(v21), "1.6 is a different protocol"),
        (v21.VERSION, heartbeat(v21), "must be v201.VERSION$"),
        (v201.VERSION, heartbeat(v16), "only handlers of OCPP 2.1"),
        (v201.VERSION, handler(v21.BatterySwapHandler, print), "none of these handlers' actions"),
    ],
)
def test_what_cannot_be_bridged_is_refused_at_once(version, handlers, text):
    with pytest.raises(ValueError, match=text):
        bridge.serve_as(version, handlers)


async def test_a_data_transfer_that_21_does_not_handle_is_left_to_201():
    async with connect(open_csms(bridge.serve_as(v201.VERSION, heartbeat(v21)), echo(v201)), station(v201)) as charger:
        assert (await charger.call(transfer("x", v201))).data == "x"
