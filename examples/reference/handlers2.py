"""The answers to OCPP 2.1 stations, and through the bridge to those of 2.0.1. Each commits before it replies."""

from datetime import UTC, datetime

from ocppj import v21

from . import ledger, stations
from .database import Database


class Handlers2(
    v21.BootNotificationHandler,
    v21.HeartbeatHandler,
    v21.StatusNotificationHandler,
    v21.NotifyEventHandler,
    v21.SecurityEventNotificationHandler,
    v21.AuthorizeHandler,
    v21.TransactionEventHandler,
    v21.MeterValuesHandler,
):
    def __init__(self, database: Database) -> None:
        self.database = database

    async def on_boot_notification(
        self, request: v21.BootNotificationRequest, context: v21.CsmsContext
    ) -> v21.BootNotificationResponse:
        station = request.charging_station
        await self.database.run(stations.booted, context.identity, station.vendor_name, station.model)
        return v21.BootNotificationResponse(
            status=v21.RegistrationStatusEnum.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_heartbeat(self, request: v21.HeartbeatRequest, context: v21.CsmsContext) -> v21.HeartbeatResponse:
        await self.database.run(stations.seen, context.identity)
        return v21.HeartbeatResponse(current_time=datetime.now(UTC))

    async def on_status_notification(
        self, request: v21.StatusNotificationRequest, context: v21.CsmsContext
    ) -> v21.StatusNotificationResponse:
        place, status = (request.evse_id, request.connector_id), str(request.connector_status)
        await self.database.run(stations.set_status, context.identity, *place, status, request.timestamp)
        return v21.StatusNotificationResponse()

    async def on_notify_event(
        self, request: v21.NotifyEventRequest, context: v21.CsmsContext
    ) -> v21.NotifyEventResponse:
        """A station may report a connector's status in this way, and not with StatusNotification."""
        await self.database.run(ledger.keep, context.identity, request)
        for event in request.event_data:
            names, evse = (event.component.name.lower(), event.variable.name.lower()), event.component.evse
            if names == ("connector", "availabilitystate") and evse and evse.connector_id:
                place = (evse.id, evse.connector_id)
                await self.database.run(
                    stations.set_status, context.identity, *place, event.actual_value, event.timestamp
                )
        return v21.NotifyEventResponse()

    async def on_security_event_notification(
        self, request: v21.SecurityEventNotificationRequest, context: v21.CsmsContext
    ) -> v21.SecurityEventNotificationResponse:
        await self.database.run(ledger.keep, context.identity, request)
        return v21.SecurityEventNotificationResponse()

    async def on_authorize(self, request: v21.AuthorizeRequest, context: v21.CsmsContext) -> v21.AuthorizeResponse:
        return v21.AuthorizeResponse(id_token_info=await self.judge(request.id_token))

    async def on_transaction_event(
        self, request: v21.TransactionEventRequest, context: v21.CsmsContext
    ) -> v21.TransactionEventResponse:
        await self.database.run(ledger.transaction_event, context.identity, request)
        token = request.id_token
        return v21.TransactionEventResponse(id_token_info=await self.judge(token) if token else None)

    async def on_meter_values(
        self, request: v21.MeterValuesRequest, context: v21.CsmsContext
    ) -> v21.MeterValuesResponse:
        await self.database.run(ledger.keep, context.identity, request, None, request.evse_id)
        return v21.MeterValuesResponse()

    async def judge(self, token: v21.IdToken) -> v21.IdTokenInfo:
        is_allowed, status = await self.database.run(stations.is_allowed, token.id_token), v21.AuthorizationStatusEnum
        return v21.IdTokenInfo(status=status.ACCEPTED if is_allowed else status.INVALID)
