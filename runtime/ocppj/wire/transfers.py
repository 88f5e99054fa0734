"""One DataTransfer handler, made of the handlers for vendors' messages and the application's own."""

from collections.abc import Sequence

from ocppj.model.base import Model
from ocppj.model.context import Context, Handler
from ocppj.model.errors import InvalidPayload, TransferRefused
from ocppj.model.vendors import VendorMessage, transfer_response
from ocppj.model.version import Version
from ocppj.wire.dialects import DIALECTS
from ocppj.wire.writing import refusal


def dispatching(version: Version, parts: Sequence[tuple[VendorMessage, Handler]], rest: Handler | None) -> Handler:
    fold = str.lower if version.name == "1.6" else str  # these ids are CiStrings in 1.6
    vendors: dict[str, dict[str, tuple[VendorMessage, Handler]]] = {}
    for message, handler in parts:
        known = vendors.setdefault(fold(message.vendor_id), {})
        if fold(message.message_id) in known:
            raise ValueError(f"two handlers for {message.message_id} of {message.vendor_id} in OCPP {version.name}")
        known[fold(message.message_id)] = (message, handler)

    async def handle(transfer: Model, context: Context[object]) -> Model | None:
        known = vendors.get(fold(vars(transfer)["vendor_id"]))
        found = known.get(fold(vars(transfer)["message_id"] or "")) if known else None
        if found is None:
            if rest is not None:
                return await rest(transfer, context)
            return transfer_response(version, {"status": "UnknownMessageId" if known else "UnknownVendorId"})
        message, handler = found
        try:
            request = message.open_request(transfer)
        except InvalidPayload as invalid:
            raise refusal(invalid, DIALECTS[version.name]) from None
        try:
            return message.reply(await handler(request, context))
        except TransferRefused as refused:
            if refused.response is not None:
                raise
            return transfer_response(version, {"status": refused.status})

    return handle
