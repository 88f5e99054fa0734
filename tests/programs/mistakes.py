"""Each line with an ignore is a mistake that mypy and pyright must catch: both report an ignore that is not needed."""

# pyright: reportUnnecessaryTypeIgnoreComment=error

from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal, assert_type

from pydantic import Field

from ocppj import Connection, Csms, LocalController, Station, allow_anyone, bridge, v16, v21, v201
from ocppj.profiles import set_limit
from ocppj.v16 import keys
from ocppj.v201 import variables

URL = "ws://127.0.0.1:9000/ocpp"
RESET = v16.ResetRequest(type=v16.ResetType.SOFT)


class Good(v16.HeartbeatHandler):
    async def on_heartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))


class OnStation(v16.ResetHandler):
    async def on_reset(self, request: v16.ResetRequest, context: v16.StationContext) -> v16.ResetResponse:
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))  # type: ignore[return-value]


class WrongResponseType(v16.ResetHandler):
    async def on_reset(self, request: v16.ResetRequest, context: v16.StationContext) -> None: ...  # type: ignore[override]


class Missing(v16.HeartbeatHandler): ...


class Misspelt(v16.HeartbeatHandler):
    async def on_hartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))


class Meter(v201.CustomData, frozen=True):
    vendor_id: Annotated[Literal["com.example.meter"], Field(alias="vendorId")] = "com.example.meter"
    main_meter_value: Annotated[int, Field(alias="mainMeterValue")]


def handlers() -> None:
    Csms(Good(), authenticate=allow_anyone)
    Station(URL, "CP1", OnStation())
    Missing()  # type: ignore[abstract]
    Misspelt()  # type: ignore[abstract]
    Csms(OnStation(), authenticate=allow_anyone)  # type: ignore[arg-type]
    Station(URL, "CP1", Good())  # type: ignore[arg-type]
    Csms(object(), authenticate=allow_anyone)  # type: ignore[arg-type]
    Csms(Good())  # type: ignore[call-arg]


async def results(csms: Csms, connection: Connection, controller: LocalController, station: Station) -> None:
    assert_type(await csms.call("CP1", RESET), v16.ResetResponse)
    assert_type(await connection.call(RESET), v16.ResetResponse)
    assert_type(await controller.call("CP1", v21.ClearCacheRequest()), v21.ClearCacheResponse)
    assert_type(await station.call(v201.HeartbeatRequest()), v201.HeartbeatResponse)
    assert_type(await (await station.enqueue(v16.HeartbeatRequest())).response(), v16.HeartbeatResponse)
    either_way = v16.DataTransferRequest(vendor_id="x")
    assert_type(await csms.call("CP1", either_way), v16.DataTransferResponse)
    assert_type(await station.call(either_way), v16.DataTransferResponse)


async def directions(
    csms: Csms, controller: LocalController, station: Station, event: v21.NotifyPeriodicEventStream
) -> None:
    await csms.call("CP1", v16.HeartbeatRequest())  # type: ignore[arg-type]
    await controller.call("CP1", v16.HeartbeatRequest())  # type: ignore[arg-type]
    await station.call(RESET)  # type: ignore[arg-type]
    await station.call({"action": "Heartbeat"})  # type: ignore[arg-type]
    await station.send(event)
    await station.call(event)  # type: ignore[arg-type]
    await station.send(v21.HeartbeatRequest())  # type: ignore[arg-type]


async def unions(
    csms: Csms,
    station: Station,
    context: v16.CsmsContext,
    reset: v16.ResetRequest | v201.ResetRequest,
    event: v16.StartTransactionRequest | v16.StopTransactionRequest,
    command: v16.ResetRequest | v16.ClearCacheRequest,
    either_side: v16.ResetRequest | v16.HeartbeatRequest,
) -> None:
    (await csms.call("CP1", reset)).to_json()
    (await csms.connections["CP1"].call(reset)).to_json()
    (await station.call(event)).to_json()
    (await (await station.enqueue(event)).response()).to_json()
    (await context.peer.call(command)).to_json()
    await csms.call("CP1", either_side)  # type: ignore[arg-type]
    await station.enqueue(either_side)  # type: ignore[arg-type]
    await context.peer.call(reset)  # type: ignore[arg-type]
    print((await csms.call("CP1", reset)).status_info)  # type: ignore[attr-defined]
    wrong: v16.ClearCacheResponse = await csms.call("CP1", RESET)  # type: ignore[arg-type]
    print(wrong)


async def limits(connection: Connection, context: v16.CsmsContext, station: Station) -> v16.SetChargingProfileResponse:
    request = set_limit(connection.version, amps=16)
    assert_type((await connection.call(request)).status, str)
    await station.call(request)  # type: ignore[arg-type]
    return await context.peer.call(request)


async def peers(on_csms: v16.CsmsContext, on_station: v201.StationContext) -> None:
    assert_type(await on_csms.peer.call(RESET), v16.ResetResponse)
    assert_type(await on_station.peer.call(v201.HeartbeatRequest()), v201.HeartbeatResponse)
    await on_csms.peer.call(v16.HeartbeatRequest())  # type: ignore[arg-type]
    await on_csms.peer.call(v201.ClearCacheRequest())  # type: ignore[arg-type]
    await on_station.peer.call(v21.HeartbeatRequest())  # type: ignore[arg-type]
    on_csms.after_reply(peers, on_csms, on_station)
    on_csms.after_reply(peers, on_station, on_csms)  # type: ignore[arg-type]


def fields(request: v16.AuthorizeRequest, values: v16.MeterValuesRequest, data: v201.CustomData) -> None:
    v16.AuthorizeRequest(id_tag="04A2")
    v16.AuthorizeRequest(idTag="04A2")  # type: ignore[call-arg]
    v16.AuthorizeRequest(id_tag=5)  # type: ignore[arg-type]
    v16.AuthorizeRequest()  # type: ignore[call-arg]
    v16.ResetRequest(type=v16.ResetStatus.ACCEPTED)  # type: ignore[arg-type]
    print(request.idtag)  # type: ignore[attr-defined]
    request.id_tag = "other"  # type: ignore[misc]
    values.meter_value.clear()  # type: ignore[attr-defined]
    v201.HeartbeatRequest(custom_data=Meter(main_meter_value=1))
    assert_type(data.parse(Meter), Meter | None)


def settings(reply: v16.GetConfigurationResponse, report: v201.NotifyReportRequest) -> None:
    assert_type(keys.METER_VALUE_SAMPLE_INTERVAL.change(60), v16.ChangeConfigurationRequest)
    assert_type(keys.NUMBER_OF_CONNECTORS.read(reply), int | None)
    assert_type(keys.ReadWriteKey("Rate", keys.DECIMAL).read(reply), Decimal | None)
    assert_type(variables.OCPPCommCtrlr.HEARTBEAT_INTERVAL.at(evse=1).read(report), int | None)
    assert_type(variables.EVSE.POWER.characteristics(report), v201.VariableCharacteristics | None)
    assert_type(keys.AUTHORIZATION_KEY.is_writable, bool)
    keys.METER_VALUES_SAMPLED_DATA.change([v16.Measurand.SOC, "Voltage.L1"])
    variables.AuthCacheCtrlr.POLICY.set("LRU")
    keys.METER_VALUE_SAMPLE_INTERVAL.change("sixty")  # type: ignore[arg-type]
    keys.METER_VALUES_SAMPLED_DATA.change("SoC")  # type: ignore[arg-type]
    keys.NUMBER_OF_CONNECTORS.change(3)  # type: ignore[attr-defined]
    keys.AUTHORIZATION_KEY.read(reply)  # type: ignore[attr-defined]
    variables.AuthCacheCtrlr.POLICY.set("Oldest")  # type: ignore[arg-type]
    variables.OCPPCommCtrlr.HEARTBEAT_INTERVAL.read(reply)  # type: ignore[call-overload]


async def by_name_and_bridged(csms: Csms, action: str, payload: dict[str, object]) -> None:
    connection = csms.connections["CP1"]
    assert_type((await connection.call(connection.version.command(action, payload))).to_dict(), dict[str, Any])
    assert_type(await bridge.call(csms, "CP1", v21.ClearCacheRequest()), v21.ClearCacheResponse)
    assert_type(bridge.convert(v201.HeartbeatRequest(), v21.HeartbeatRequest), v21.HeartbeatRequest)
    await bridge.call(csms, "CP1", v21.HeartbeatRequest())  # type: ignore[arg-type]
