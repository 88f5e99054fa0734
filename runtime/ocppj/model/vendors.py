"""A vendor's typed message, and its envelope: a DataTransfer with that vendor's ids. There is no I/O here."""

import json
from dataclasses import dataclass, replace
from typing import Literal

from ocppj.model.base import M, Model, data_options_of, with_deviations
from ocppj.model.errors import InvalidPayload, TransferRefused
from ocppj.model.tolerance import DataOptions
from ocppj.model.version import ENVELOPED, Action, Request, Role, Version

ACCEPTED = "Accepted"
TRANSFER = "DataTransfer"


@dataclass(frozen=True, slots=True)
class VendorMessage:
    """One message of a vendor, with its ids. Generated code makes it, and from then on any `call` takes its request."""

    version: Version
    vendor_id: str
    message_id: str
    sender: Role | Literal["both"]
    request: type[Model]
    response: type[Model]
    response_has_data: bool = True

    def __post_init__(self) -> None:
        ENVELOPED[self.request] = (Action(self.message_id, self.sender, self.request, self.response), self.envelop)

    @property
    def carrier(self) -> Action:
        return self.version.actions[TRANSFER]

    def envelop(self, request: Model) -> Request:
        ids = {"vendorId": self.vendor_id, "messageId": self.message_id}
        transfer = self.carrier.request.from_json(json.dumps(ids | {"data": self._data(request)}))
        return Request(transfer, self.version, self.carrier, self.open_reply)

    def open_request(self, transfer: Model) -> Model:
        return self._read(transfer, self.request)

    def reply(self, response: Model | None) -> Model:
        if not isinstance(response, self.response):
            raise TypeError(f"expected a {self.response.__name__}, got a {type(response).__name__}")
        data = {"data": self._data(response)} if self.response_has_data else {}
        return transfer_response(self.version, {"status": ACCEPTED, **data})

    def open_reply(self, transfer: Model) -> Model:
        if (status := str(vars(transfer)["status"])) != ACCEPTED:
            raise TransferRefused(status, transfer)
        return self._read(transfer, self.response) if self.response_has_data else self.response.from_json("{}")

    def _data(self, message: Model) -> object:
        return message.to_json() if self.version.name == "1.6" else json.loads(message.to_json())

    def _read(self, transfer: Model, model: type[M]) -> M:
        """The paths of faults and deviations start at the envelope, whose own deviations come first."""
        data, options = vars(transfer)["data"], data_options_of(transfer) or DataOptions()
        text = (data or "{}") if self.version.name == "1.6" else json.dumps({} if data is None else data)
        try:
            message = model.from_json(text, tolerance=options.tolerance, time_zone=options.time_zone)
        except InvalidPayload as invalid:
            faults = [replace(fault, path=_under_data(fault.path)) for fault in invalid.faults]
            raise InvalidPayload(faults, invalid.tolerance) from None
        deviations = [replace(each, path=_under_data(each.path)) for each in message.deviations]
        if deviations and options.report is not None:
            options.report(deviations, model)
        return with_deviations(message, [*transfer.deviations, *deviations])


def ids_of(version: Version, vendor_id: str, message_id: str | None) -> tuple[str, str]:
    """The ids as they are compared. In 1.6 their letter case does not matter."""
    ids = vendor_id, message_id or ""
    return (ids[0].lower(), ids[1].lower()) if version.name == "1.6" else ids


def transfer_response(version: Version, payload: dict[str, object]) -> Model:
    model = version.actions[TRANSFER].response
    assert model is not None
    return model.from_json(json.dumps(payload))


def _under_data(path: str) -> str:
    return f"data{path}" if path[:1] in ("", "[") else f"data.{path}"
