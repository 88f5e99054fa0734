"""Handlers and calls that convert on the way."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast, overload

from ocppj.bridge.conversion import convert
from ocppj.model.base import Model
from ocppj.model.errors import InvalidPayload, WrongVersion
from ocppj.model.handlers import (
    BINDINGS,
    Context,
    CsmsHandler,
    CsmsPeer,
    Handler,
    Link,
    StationHandler,
    StationPeer,
    call_through,
)
from ocppj.model.version import Action, FromCsms, R, Request, Role, Version
from ocppj.roles.csms import Csms
from ocppj.session.routes import Fallbacks, routes_of

_OLD, _NEW = "2.0.1", "2.1"


class _UnfitRequest(InvalidPayload):
    def __str__(self) -> str:
        return f"the request does not fit, and nothing was sent: {super().__str__()}"


class _InvalidReply(InvalidPayload):
    def __str__(self) -> str:
        return f"the request was sent, and its reply is invalid: {super().__str__()}"


@overload
def serve_as(version: Version, /, *handlers: CsmsHandler) -> CsmsHandler: ...


@overload
def serve_as(version: Version, /, *handlers: StationHandler) -> StationHandler: ...


def serve_as(version: Version, /, *handlers: object) -> object:
    """A handler for `version`, which is 2.0.1, that passes each request on to these handlers of 2.1."""
    if not isinstance(version, Version) or version.name != _OLD:
        reason = ": OCPP 1.6 is a different protocol, and is not bridged"
        is_16 = isinstance(version, Version) and version.name == "1.6"
        raise ValueError(f"the first argument must be v201.VERSION{reason if is_16 else ''}")
    if not handlers:
        raise ValueError("pass the handlers of OCPP 2.1 after the version")
    role = _role_of(handlers[0])
    side = StationHandler if role == "station" else CsmsHandler
    routes, *others = routes_of(role, handlers, None).values()
    if others or routes.version.name != _NEW:
        raise ValueError("only handlers of OCPP 2.1 can be served as 2.0.1")
    methods, protocols = {}, []
    for protocol, binding in BINDINGS.items():
        is_ours = binding.version is version and binding.part is None and side in protocol.__mro__
        if is_ours and binding.action.name in routes.handlers:
            protocols.append(protocol)
            methods[binding.method] = staticmethod(_bridged(version, *routes.handlers[binding.action.name]))
    if not protocols:
        raise ValueError("OCPP 2.0.1 has none of these handlers' actions")
    return type("Bridge", tuple(protocols), methods)()


def _role_of(handler: object) -> Role:
    if isinstance(handler, Fallbacks):  # its class is of both sides
        return handler.role
    return "station" if StationHandler in type(handler).__mro__ else "csms"


def _bridged(version: Version, action: Action, handler: Handler) -> Callable[..., Awaitable[Model]]:
    old_response = cast(type[Model], version.actions[action.name].response)

    async def handle(request: Model, context: Context[StationPeer[object] | CsmsPeer[object]]) -> Model:
        converted = convert(request, action.request)
        context.deviations = converted.deviations
        context.peer = type(context.peer)(partial(_carry_as, version, context.peer._link))
        response = await handler(converted, context)
        if action.response is None or not isinstance(response, action.response):
            raise TypeError(f"expected a 2.1 {old_response.__name__}, got a {type(response).__name__}")
        return convert(response, old_response)

    return handle


async def _carry_as(
    version: Version, link: Link, request: Request, timeout: float | None, message_id: str | None
) -> Model | None:
    if request.version.name != _NEW:
        return await _carry_unchanged(link, request, timeout, message_id)
    action = version.actions.get(request.action.name)
    if action is None or request.action.response is None:
        raise WrongVersion(f"the peer speaks OCPP {_OLD}, which has no {request.action.name}")
    try:
        converted = convert(request.message, action.request)
    except InvalidPayload as unfit:
        raise _UnfitRequest(unfit.faults) from None
    reply = await _carry_unchanged(link, Request(converted, version, action), timeout, message_id)
    return None if reply is None else convert(reply, request.action.response)


async def _carry_unchanged(link: Link, request: Request, timeout: float | None, message_id: str | None) -> Model | None:
    try:
        return await link(request, timeout, message_id)
    except (_UnfitRequest, _InvalidReply):  # a middleware that runs the handler twice makes two layers of the bridge
        raise
    except InvalidPayload as invalid:
        try:
            request.message.to_json()
        except InvalidPayload:
            raise _UnfitRequest(invalid.faults) from None
        raise _InvalidReply(invalid.faults, invalid.tolerance) from None


# Any: a user's own bindings have a tag of their own for 2.1.
async def call(
    csms: Csms, identity: str, request: FromCsms[Any, R], *, timeout: float | None = None, message_id: str | None = None
) -> R:
    """Like `csms.call` with a request of 2.1, for a station of either version.

    If 2.0.1 cannot carry the request, it raises `InvalidPayload` or `WrongVersion`, and nothing is sent. An invalid
    reply raises `InvalidPayload` too, so the start of that error's text says whether the request was sent.
    """
    return await call_through(partial(_carry, csms, identity), "csms", request, timeout, message_id)


async def _carry(
    csms: Csms, identity: str, request: Request, timeout: float | None, message_id: str | None
) -> Model | None:
    if request.version.name != _NEW:
        raise TypeError(f"bridge.call takes a request of OCPP {_NEW}, not of {request.version.name}")
    link, old = partial(csms._carry, identity), csms._routes.get(f"ocpp{_OLD}")
    connection = csms.connections.get(identity)
    if old is None or (connection is not None and connection.version.name != _OLD):
        return await _carry_unchanged(link, request, timeout, message_id)
    if connection is None:  # only the node that holds the station knows its version
        with suppress(WrongVersion):
            return await _carry_unchanged(link, request, timeout, message_id)
    return await _carry_as(old.version, link, request, timeout, message_id)
