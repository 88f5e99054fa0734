"""A CSMS that takes 1.6 and 2.0.1 stations through a transaction.

Run it with `ocppj serve examples.csms:csms`, and try it with `ocppj simulate ws://127.0.0.1:9000/ocpp`.
"""

from datetime import UTC, datetime
from itertools import count

from ocppj import Csms, allow_anyone, v16, v201

KNOWN_TAGS = {"04A2B3C4"}


class Handlers16(
    v16.BootNotificationHandler,
    v16.AuthorizeHandler,
    v16.StartTransactionHandler,
    v16.MeterValuesHandler,
    v16.StopTransactionHandler,
):
    def __init__(self) -> None:
        self.transaction_ids = count(1)

    async def on_boot_notification(
        self, request: v16.BootNotificationRequest, context: v16.CsmsContext
    ) -> v16.BootNotificationResponse:
        return v16.BootNotificationResponse(
            status=v16.RegistrationStatus.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_authorize(self, request: v16.AuthorizeRequest, context: v16.CsmsContext) -> v16.AuthorizeResponse:
        return v16.AuthorizeResponse(id_tag_info=self.judge(request.id_tag))

    async def on_start_transaction(
        self, request: v16.StartTransactionRequest, context: v16.CsmsContext
    ) -> v16.StartTransactionResponse:
        return v16.StartTransactionResponse(
            id_tag_info=self.judge(request.id_tag), transaction_id=next(self.transaction_ids)
        )

    async def on_meter_values(
        self, request: v16.MeterValuesRequest, context: v16.CsmsContext
    ) -> v16.MeterValuesResponse:
        return v16.MeterValuesResponse()

    async def on_stop_transaction(
        self, request: v16.StopTransactionRequest, context: v16.CsmsContext
    ) -> v16.StopTransactionResponse:
        print(f"{context.identity} stopped at {request.meter_stop} Wh")
        return v16.StopTransactionResponse()

    def judge(self, id_tag: str) -> v16.IdTagInfo:
        is_known = id_tag in KNOWN_TAGS
        return v16.IdTagInfo(status=v16.AuthorizationStatus.ACCEPTED if is_known else v16.AuthorizationStatus.INVALID)


class Handlers201(v201.BootNotificationHandler, v201.AuthorizeHandler, v201.TransactionEventHandler):
    async def on_boot_notification(
        self, request: v201.BootNotificationRequest, context: v201.CsmsContext
    ) -> v201.BootNotificationResponse:
        return v201.BootNotificationResponse(
            status=v201.RegistrationStatusEnum.ACCEPTED, current_time=datetime.now(UTC), interval=300
        )

    async def on_authorize(self, request: v201.AuthorizeRequest, context: v201.CsmsContext) -> v201.AuthorizeResponse:
        return v201.AuthorizeResponse(id_token_info=self.judge(request.id_token))

    async def on_transaction_event(
        self, request: v201.TransactionEventRequest, context: v201.CsmsContext
    ) -> v201.TransactionEventResponse:
        if request.event_type is v201.TransactionEventEnum.ENDED and request.meter_value:
            print(f"{context.identity} stopped at {request.meter_value[-1].sampled_value[0].value:g} Wh")
        return v201.TransactionEventResponse(id_token_info=self.judge(request.id_token) if request.id_token else None)

    def judge(self, token: v201.IdToken) -> v201.IdTokenInfo:
        status = v201.AuthorizationStatusEnum
        return v201.IdTokenInfo(status=status.ACCEPTED if token.id_token in KNOWN_TAGS else status.INVALID)


csms = Csms(Handlers16(), Handlers201(), authenticate=allow_anyone)
