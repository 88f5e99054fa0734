"""Handlers that say yes to everything, made from a version's own tables."""

import json
from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from itertools import count
from typing import Any

from pydantic import BaseModel, JsonValue

from ocppj.model import shapes, timestamps
from ocppj.model.base import Model
from ocppj.model.context import Context, Handler
from ocppj.model.handlers import BINDINGS, CsmsHandler, StationHandler
from ocppj.model.version import Action, Role, Version

HEARTBEAT_INTERVAL = 300
_VERDICTS = {"idTagInfo": "id_tag", "idTokenInfo": "id_token"}
"""Optional in a response, but expected if the request named a token."""


# Any: the class is put together at run time, so no static type describes it.
def accepting(version: Version, role: Role, actions: Collection[str] | None = None) -> Any:
    side: type = CsmsHandler if role == "csms" else StationHandler
    chosen = {
        protocol: binding
        for protocol, binding in BINDINGS.items()
        if binding.version is version
        and binding.part is None
        and side in protocol.__mro__
        and binding.action.name in (actions or version.actions)
    }
    transaction_ids = count(1)
    methods = {binding.method: staticmethod(_handler(binding.action, transaction_ids)) for binding in chosen.values()}
    return type("Accepting", tuple(chosen), methods)()


def _handler(action: Action, transaction_ids: Iterator[int]) -> Handler:
    async def handle(request: Model, context: Context[object]) -> Model | None:
        if action.response is None:
            return None
        payload = _agreeable(action.response)
        for key, field in shapes.properties_of(action.response).items():
            if key == "interval":
                payload[key] = HEARTBEAT_INTERVAL
            elif key == "transactionId" and field.required:
                payload[key] = next(transaction_ids)
            elif key in _VERDICTS and getattr(request, _VERDICTS[key], None):
                payload[key] = _value(field.shape)
        return action.response.from_json(json.dumps(payload))

    return handle


def _agreeable(model: type[BaseModel]) -> dict[str, JsonValue]:
    return {key: _value(field.shape) for key, field in shapes.properties_of(model).items() if field.required}


def _value(shape: shapes.Shape) -> JsonValue:
    match shape:
        case shapes.Record():
            return _agreeable(shape.model)
        case shapes.Array():
            return [_value(shape.item)] * shape.min_items
        case shapes.Choice():
            return "Accepted" if "Accepted" in list(shape.enum) else next(iter(shape.enum))
        case shapes.Timestamp():
            return timestamps.write(datetime.now(UTC))
        case shapes.Integer() | shapes.Number():
            return shape.minimum or 0
    return ""
