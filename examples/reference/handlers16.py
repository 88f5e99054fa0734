"""The answers to OCPP 1.6 stations. Each handler commits before it replies."""

from datetime import UTC, datetime

from ocppj import v16

from . import ledger, stations
from .database import Database


class Handlers16(
    v16.BootNotificationHandler,
    v16.HeartbeatHandler,
    v16.StatusNotificationHandler,
    v16.SecurityEventNotificationHandler,
    v16.AuthorizeHandler,
    v16.StartTransactionHandler,
    v16.MeterValuesHandler,
    v16.StopTransactionHandler,
):
    def __init__(self, database: Database) -> None:
        self.database = database

    async def on_boot_notification(
        self, request: v16.BootNotificationRequest, context: v16.CsmsContext
    ) -> v16.BootNotificationResponse:
        vendor, model = request.charge_point_vendor, request.charge_point_model
        await self.database.run(stations.booted, context.identity, vendor, model)
        return v16.BootNotificationResponse(
            status=v16.RegistrationStatus.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_heartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        await self.database.run(stations.seen, context.identity)
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))

    async def on_status_notification(
        self, request: v16.StatusNotificationRequest, context: v16.CsmsContext
    ) -> v16.StatusNotificationResponse:
        await self.database.run(
            stations.set_status, context.identity, request.connector_id, 1, str(request.status), request.timestamp
        )
        return v16.StatusNotificationResponse()

    async def on_security_event_notification(
        self, request: v16.SecurityEventNotificationRequest, context: v16.CsmsContext
    ) -> v16.SecurityEventNotificationResponse:
        await self.database.run(ledger.keep, context.identity, request)
        return v16.SecurityEventNotificationResponse()

    async def on_authorize(self, request: v16.AuthorizeRequest, context: v16.CsmsContext) -> v16.AuthorizeResponse:
        return v16.AuthorizeResponse(id_tag_info=await self.judge(request.id_tag))

    async def on_start_transaction(
        self, request: v16.StartTransactionRequest, context: v16.CsmsContext
    ) -> v16.StartTransactionResponse:
        # It is stored even if the tag is unknown: a station that was offline has already delivered the energy.
        transaction = await self.database.run(ledger.start_transaction, context.identity, request)
        return v16.StartTransactionResponse(transaction_id=transaction, id_tag_info=await self.judge(request.id_tag))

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
        is_allowed = await self.database.run(stations.is_allowed, id_tag)
        return v16.IdTagInfo(status=v16.AuthorizationStatus.ACCEPTED if is_allowed else v16.AuthorizationStatus.INVALID)
