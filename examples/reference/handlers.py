"""The answers to stations. Each handler commits before it replies."""

import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from ocppj import CallError, CallTimeout, InvalidPayload, Model, v16, v21
from ocppj.v21.variables import SampledDataCtrlr

from . import ledger, stations
from .database import Database

Response = TypeVar("Response", bound=Model)
ENERGY = v21.MeasurandEnum.ENERGY_ACTIVE_IMPORT_REGISTER


@dataclass
class Handlers:
    """An action that needs a service which this CSMS lacks, such as a CA, has no handler, and gets NotSupported."""

    database: Database


# Any: as in the type of every `async def`.
def keeping(response: Response) -> Callable[..., Coroutine[Any, Any, Response]]:
    """A handler's method that stores its request as an event, and always gives this answer."""

    async def handle(self: Handlers, request: Model, context: v16.CsmsContext | v21.CsmsContext) -> Response:
        await self.database.run(ledger.event, context.identity, request)
        return response

    return handle


class Handlers16(
    Handlers,
    v16.BootNotificationHandler,
    v16.HeartbeatHandler,
    v16.StatusNotificationHandler,
    v16.AuthorizeHandler,
    v16.StartTransactionHandler,
    v16.MeterValuesHandler,
    v16.StopTransactionHandler,
    v16.CsmsDataTransferHandler,
    v16.DiagnosticsStatusNotificationHandler,
    v16.FirmwareStatusNotificationHandler,
    v16.LogStatusNotificationHandler,
    v16.SecurityEventNotificationHandler,
    v16.SignedFirmwareStatusNotificationHandler,
):
    on_data_transfer = keeping(v16.DataTransferResponse(status=v16.DataTransferStatus.UNKNOWN_VENDOR_ID))
    on_diagnostics_status_notification = keeping(v16.DiagnosticsStatusNotificationResponse())
    on_firmware_status_notification = keeping(v16.FirmwareStatusNotificationResponse())
    on_log_status_notification = keeping(v16.LogStatusNotificationResponse())
    on_security_event_notification = keeping(v16.SecurityEventNotificationResponse())
    on_signed_firmware_status_notification = keeping(v16.SignedFirmwareStatusNotificationResponse())

    async def on_boot_notification(
        self, request: v16.BootNotificationRequest, context: v16.CsmsContext
    ) -> v16.BootNotificationResponse:
        vendor, model = request.charge_point_vendor, request.charge_point_model
        await self.database.run(stations.booted, context.identity, vendor, model, request.firmware_version)
        return v16.BootNotificationResponse(
            status=v16.RegistrationStatus.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_heartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        await self.database.run(stations.seen, context.identity)
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))

    async def on_status_notification(
        self, request: v16.StatusNotificationRequest, context: v16.CsmsContext
    ) -> v16.StatusNotificationResponse:
        fault = None if request.error_code is v16.ChargePointErrorCode.NO_ERROR else request.error_code
        report = stations.Status(
            request.connector_id, 1, request.timestamp, request.status, fault, request.vendor_error_code, request.info
        )
        await self.database.run(stations.set_status, context.identity, report)
        if fault:  # the next status replaces this one, and the event stays
            await self.database.run(ledger.event, context.identity, request)
        return v16.StatusNotificationResponse()

    async def on_authorize(self, request: v16.AuthorizeRequest, context: v16.CsmsContext) -> v16.AuthorizeResponse:
        return v16.AuthorizeResponse(id_tag_info=await self.judge(request.id_tag))

    async def on_start_transaction(
        self, request: v16.StartTransactionRequest, context: v16.CsmsContext
    ) -> v16.StartTransactionResponse:
        # It is stored even if the tag is refused: a station that was offline has already delivered the energy.
        info = await self.judge(request.id_tag)
        transaction = await self.database.run(ledger.start_transaction, context.identity, request, str(info.status))
        return v16.StartTransactionResponse(transaction_id=transaction, id_tag_info=info)

    async def on_meter_values(
        self, request: v16.MeterValuesRequest, context: v16.CsmsContext
    ) -> v16.MeterValuesResponse:
        await self.database.run(ledger.meter_values, context.identity, request)
        return v16.MeterValuesResponse()

    async def on_stop_transaction(
        self, request: v16.StopTransactionRequest, context: v16.CsmsContext
    ) -> v16.StopTransactionResponse:
        await self.database.run(ledger.stop_transaction, context.identity, request)
        return v16.StopTransactionResponse(id_tag_info=await self.judge(request.id_tag) if request.id_tag else None)

    async def judge(self, id_tag: str) -> v16.IdTagInfo:
        status, expiry = await self.database.run(stations.judge, id_tag)
        return v16.IdTagInfo(status=v16.AuthorizationStatus(status), expiry_date=expiry)


class Handlers2(
    Handlers,
    v21.BootNotificationHandler,
    v21.HeartbeatHandler,
    v21.StatusNotificationHandler,
    v21.NotifyEventHandler,
    v21.AuthorizeHandler,
    v21.TransactionEventHandler,
    v21.MeterValuesHandler,
    v21.NotifyEVChargingNeedsHandler,
    v21.NotifyPeriodicEventStreamHandler,
    v21.BatterySwapHandler,
    v21.ClearedChargingLimitHandler,
    v21.ClosePeriodicEventStreamHandler,
    v21.CsmsDataTransferHandler,
    v21.FirmwareStatusNotificationHandler,
    v21.LogStatusNotificationHandler,
    v21.NotifyChargingLimitHandler,
    v21.NotifyCustomerInformationHandler,
    v21.NotifyDERAlarmHandler,
    v21.NotifyDERStartStopHandler,
    v21.NotifyDisplayMessagesHandler,
    v21.NotifyEVChargingScheduleHandler,
    v21.NotifyMonitoringReportHandler,
    v21.NotifyPriorityChargingHandler,
    v21.NotifyReportHandler,
    v21.NotifySettlementHandler,
    v21.OpenPeriodicEventStreamHandler,
    v21.PublishFirmwareStatusNotificationHandler,
    v21.PullDynamicScheduleUpdateHandler,
    v21.ReportChargingProfilesHandler,
    v21.ReportDERControlHandler,
    v21.ReservationStatusUpdateHandler,
    v21.SecurityEventNotificationHandler,
):
    """For OCPP 2.1, and through the bridge for 2.0.1."""

    on_battery_swap = keeping(v21.BatterySwapResponse())
    on_cleared_charging_limit = keeping(v21.ClearedChargingLimitResponse())
    on_close_periodic_event_stream = keeping(v21.ClosePeriodicEventStreamResponse())
    on_data_transfer = keeping(v21.DataTransferResponse(status=v21.DataTransferStatusEnum.UNKNOWN_VENDOR_ID))
    on_firmware_status_notification = keeping(v21.FirmwareStatusNotificationResponse())
    on_log_status_notification = keeping(v21.LogStatusNotificationResponse())
    on_notify_charging_limit = keeping(v21.NotifyChargingLimitResponse())
    on_notify_customer_information = keeping(v21.NotifyCustomerInformationResponse())
    on_notify_der_alarm = keeping(v21.NotifyDERAlarmResponse())
    on_notify_der_start_stop = keeping(v21.NotifyDERStartStopResponse())
    on_notify_display_messages = keeping(v21.NotifyDisplayMessagesResponse())
    on_notify_ev_charging_schedule = keeping(
        v21.NotifyEVChargingScheduleResponse(status=v21.GenericStatusEnum.ACCEPTED)
    )
    on_notify_monitoring_report = keeping(v21.NotifyMonitoringReportResponse())
    on_notify_priority_charging = keeping(v21.NotifyPriorityChargingResponse())
    on_notify_report = keeping(v21.NotifyReportResponse())
    on_notify_settlement = keeping(v21.NotifySettlementResponse())
    on_open_periodic_event_stream = keeping(v21.OpenPeriodicEventStreamResponse(status=v21.GenericStatusEnum.ACCEPTED))
    on_publish_firmware_status_notification = keeping(v21.PublishFirmwareStatusNotificationResponse())
    on_pull_dynamic_schedule_update = keeping(
        v21.PullDynamicScheduleUpdateResponse(status=v21.ChargingProfileStatusEnum.REJECTED)
    )
    on_report_charging_profiles = keeping(v21.ReportChargingProfilesResponse())
    on_report_der_control = keeping(v21.ReportDERControlResponse())
    on_reservation_status_update = keeping(v21.ReservationStatusUpdateResponse())
    on_security_event_notification = keeping(v21.SecurityEventNotificationResponse())

    async def on_boot_notification(
        self, request: v21.BootNotificationRequest, context: v21.CsmsContext
    ) -> v21.BootNotificationResponse:
        station = request.charging_station
        names = (station.vendor_name, station.model, station.firmware_version)
        await self.database.run(stations.booted, context.identity, *names)
        context.after_reply(ask_for_energy, context)
        return v21.BootNotificationResponse(
            status=v21.RegistrationStatusEnum.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_heartbeat(self, request: v21.HeartbeatRequest, context: v21.CsmsContext) -> v21.HeartbeatResponse:
        await self.database.run(stations.seen, context.identity)
        return v21.HeartbeatResponse(current_time=datetime.now(UTC))

    async def on_status_notification(
        self, request: v21.StatusNotificationRequest, context: v21.CsmsContext
    ) -> v21.StatusNotificationResponse:
        report = stations.Status(request.evse_id, request.connector_id, request.timestamp, request.connector_status)
        await self.database.run(stations.set_status, context.identity, report)
        if request.connector_status is v21.ConnectorStatusEnum.FAULTED:  # the next status replaces this one
            await self.database.run(ledger.event, context.identity, request)
        return v21.StatusNotificationResponse()

    async def on_notify_event(
        self, request: v21.NotifyEventRequest, context: v21.CsmsContext
    ) -> v21.NotifyEventResponse:
        """A station may report a connector's status in this way, and not with StatusNotification."""
        await self.database.run(ledger.event, context.identity, request)
        for event in request.event_data:
            names, evse = (event.component.name.lower(), event.variable.name.lower()), event.component.evse
            if names == ("connector", "availabilitystate") and evse and evse.connector_id:
                state = (event.actual_value, event.tech_code, None, event.tech_info)
                report = stations.Status(evse.id, evse.connector_id, event.timestamp, *state)
                await self.database.run(stations.set_status, context.identity, report)
        return v21.NotifyEventResponse()

    async def on_notify_periodic_event_stream(
        self, request: v21.NotifyPeriodicEventStream, context: v21.CsmsContext
    ) -> None:
        await self.database.run(ledger.event, context.identity, request)

    async def on_notify_ev_charging_needs(
        self, request: v21.NotifyEVChargingNeedsRequest, context: v21.CsmsContext
    ) -> v21.NotifyEVChargingNeedsResponse:
        """No schedule will follow. 2.0.1 says so with Rejected, which in 2.1 may end the charging."""
        await self.database.run(ledger.event, context.identity, request)
        status = v21.NotifyEVChargingNeedsStatusEnum
        is_new = context.version is v21.VERSION
        return v21.NotifyEVChargingNeedsResponse(status=status.NO_CHARGING_PROFILE if is_new else status.REJECTED)

    async def on_authorize(self, request: v21.AuthorizeRequest, context: v21.CsmsContext) -> v21.AuthorizeResponse:
        return v21.AuthorizeResponse(id_token_info=await self.judge(request.id_token))

    async def on_transaction_event(
        self, request: v21.TransactionEventRequest, context: v21.CsmsContext
    ) -> v21.TransactionEventResponse:
        info = await self.judge(request.id_token) if request.id_token else None
        if request.id_token and request.id_token.type == "NoAuthorization":  # a start button (C02.FR.02)
            info = v21.IdTokenInfo(status=v21.AuthorizationStatusEnum.ACCEPTED)
        await self.database.run(ledger.transaction_event, context.identity, request, str(info.status) if info else None)
        return v21.TransactionEventResponse(id_token_info=info)

    async def on_meter_values(
        self, request: v21.MeterValuesRequest, context: v21.CsmsContext
    ) -> v21.MeterValuesResponse:
        await self.database.run(ledger.meter_values, context.identity, request)
        return v21.MeterValuesResponse()

    async def judge(self, token: v21.IdToken) -> v21.IdTokenInfo:
        status, expiry = await self.database.run(stations.judge, token.id_token)
        return v21.IdTokenInfo(status=v21.AuthorizationStatusEnum(status), cache_expiry_date_time=expiry)


async def ask_for_energy(context: v21.CsmsContext) -> None:
    """Some stations send no meter with a transaction unless asked. What else they send there is left as it is."""
    for variable in (SampledDataCtrlr.TX_STARTED_MEASURANDS, SampledDataCtrlr.TX_ENDED_MEASURANDS):
        sent, is_set = None, False  # one variable at a time, since a station may take no more in a request
        with suppress(CallError, CallTimeout, InvalidPayload):
            sent = variable.read(await context.peer.call(v21.GetVariablesRequest(get_variable_data=[variable.get()])))
        if ENERGY in (sent or ()):
            continue
        with suppress(CallError, CallTimeout, InvalidPayload):
            change = v21.SetVariablesRequest(set_variable_data=[variable.set([*(sent or ()), ENERGY])])
            results = (await context.peer.call(change)).set_variable_result
            is_set = any(each.attribute_status is v21.SetVariableStatusEnum.ACCEPTED for each in results)
        if not is_set:
            logging.warning("%r has not added the energy to its %s", context.identity, variable.name)
