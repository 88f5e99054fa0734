"""From handler objects to a table of actions, with the checks that a type checker would have made."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import iscoroutinefunction, signature, unwrap

from ocppj.model.base import Model
from ocppj.model.errors import InvalidPayload, TransferRefused
from ocppj.model.handlers import BINDINGS, Binding, Context, CsmsHandler, Handler, StationHandler
from ocppj.model.vendors import TRANSFER, VendorMessage, ids_of, transfer_response
from ocppj.model.version import Action, Role, Version
from ocppj.wire.codec import Signer
from ocppj.wire.dialects import DIALECTS
from ocppj.wire.frames import refusal

_SIDES: Mapping[Role, type] = {"csms": CsmsHandler, "station": StationHandler}


@dataclass(frozen=True, slots=True)
class Routes:
    """One version, and the handlers for it by action."""

    version: Version
    handlers: dict[str, tuple[Action, Handler]]
    """DataTransfer is always among them, since the standard says how to answer one that is unknown."""
    own: set[str] = field(default_factory=set)
    """The actions that the application has a handler for."""
    vendors: list[tuple[VendorMessage, Handler]] = field(default_factory=list)
    """The vendors' messages that it has a handler for."""


@dataclass(frozen=True, eq=False)
class Fallbacks(CsmsHandler, StationHandler):
    """Handlers by the name of their action. Each serves only where no handler object has that action."""

    version: Version
    role: Role
    handlers: Mapping[str, Handler] = field(repr=False)


def routes_of(role: Role, handlers: Iterable[object], versions: Sequence[Version] | None) -> dict[str, Routes]:
    """By subprotocol, most preferred first: `versions` if given, else those with handlers, newest first."""
    if not all(isinstance(version, Version) for version in versions or ()):
        raise TypeError("versions takes values such as v16.VERSION")
    table = {version.subprotocol: Routes(version, {}) for version in versions or ()}
    fallbacks: dict[str, Fallbacks] = {}

    def routes_for(handler: object, version: Version) -> Routes:
        if versions is not None and version.subprotocol not in table:
            raise ValueError(f"{type(handler).__name__} handles OCPP {version.name}, which is not in versions")
        return table.setdefault(version.subprotocol, Routes(version, {}))

    for handler in handlers:
        if isinstance(handler, Fallbacks):
            if handler.role != role:
                raise TypeError(f"handlers that answer for a {handler.role} are not for a {role}")
            if fallbacks.setdefault(handler.version.subprotocol, handler) is not handler:
                raise ValueError(f"two sets of handlers answer every action in OCPP {handler.version.name}")
            routes_for(handler, handler.version)
            continue
        for binding in _bindings(role, handler):
            version, name = binding.version, binding.action.name
            routes = routes_for(handler, version)
            if binding.part is not None:
                routes.vendors.append((binding.part, getattr(handler, binding.method)))
            elif name in routes.handlers:
                raise ValueError(f"two handlers for {name} in OCPP {version.name}")
            else:
                routes.handlers[name] = (binding.action, getattr(handler, binding.method))
    for subprotocol, fallback in fallbacks.items():
        for name, handle in fallback.handlers.items():
            table[subprotocol].handlers.setdefault(name, (fallback.version.actions[name], handle))
    for routes in table.values():
        routes.own.update(routes.handlers)
        _, rest = routes.handlers.get(TRANSFER, (None, None))
        version = routes.vendors[0][0].version if routes.vendors else routes.version  # they may be of other bindings
        if TRANSFER in version.actions and (routes.vendors or rest is None):
            routes.handlers[TRANSFER] = (version.actions[TRANSFER], _transfer_handler(version, routes.vendors, rest))
    if not table:
        raise ValueError("no version to speak: pass handlers, or versions=[v16.VERSION]")
    return table if versions else dict(sorted(table.items(), reverse=True))


def signable(table: dict[str, Routes], signer: Signer | None) -> dict[str, Routes]:
    """Where signatures are required, a version that cannot have them is not negotiated."""
    if signer is not None and signer.require:
        table = {name: routes for name, routes in table.items() if DIALECTS[routes.version.name].signatures}
        if not table:
            raise ValueError("signatures are required, but OCPP 1.6 cannot be signed")
    return table


def _bindings(role: Role, handler: object) -> list[Binding]:
    if isinstance(handler, type):
        raise TypeError(f"pass an instance of {handler.__name__}, not the class")
    name = type(handler).__name__
    protocols = [cls for cls in type(handler).__mro__ if cls in BINDINGS]
    if not protocols:
        raise TypeError(f"{name} inherits no handler protocol, such as v16.HeartbeatHandler")
    for protocol in protocols:
        if _SIDES[role] not in protocol.__mro__:
            raise TypeError(f"{name} inherits {protocol.__name__}, which is not for a {role}")
    bindings = [BINDINGS[protocol] for protocol in protocols]
    methods = [binding.method for binding in bindings]
    for method in methods:
        if methods.count(method) > 1:
            raise TypeError(f"{name}.{method} cannot serve two versions: write a class for each")
        _check_method(f"{name}.{method}", getattr(handler, method))
    for protocol, binding in BINDINGS.items():
        is_meant = binding.version is bindings[0].version and _SIDES[role] in protocol.__mro__
        if is_meant and binding.method not in methods and hasattr(handler, binding.method):
            raise TypeError(f"{name}.{binding.method} would never be called: inherit {protocol.__name__}")
    return bindings


def _check_method(name: str, method: Callable[..., object]) -> None:
    if not (iscoroutinefunction(method) or iscoroutinefunction(unwrap(method))):
        raise TypeError(f"{name} must be an async def")
    try:
        signature(method, follow_wrapped=False).bind("request", "context")
    except TypeError:
        raise TypeError(f"{name} must take (request, context)") from None


def _transfer_handler(
    version: Version, parts: Sequence[tuple[VendorMessage, Handler]], rest: Handler | None
) -> Handler:
    """One handler for DataTransfer, made of those for vendors' messages and the application's own for the rest."""
    known: dict[tuple[str, str], tuple[VendorMessage, Handler]] = {}
    for message, handler in parts:
        if (ids := ids_of(version, message.vendor_id, message.message_id)) in known:
            raise ValueError(f"two handlers for {message.message_id} of {message.vendor_id} in OCPP {version.name}")
        known[ids] = (message, handler)

    async def handle(transfer: Model, context: Context[object]) -> Model | None:
        ids = ids_of(version, vars(transfer)["vendor_id"], vars(transfer)["message_id"])
        found = known.get(ids)
        if found is None:
            if rest is not None:
                return await rest(transfer, context)
            has_vendor = any(vendor == ids[0] for vendor, _ in known)
            return transfer_response(version, {"status": "UnknownMessageId" if has_vendor else "UnknownVendorId"})
        message, handler = found
        try:
            request = message.open_request(transfer)
        except InvalidPayload as invalid:
            raise refusal(invalid, DIALECTS[version.name]) from None
        context.deviations = request.deviations
        try:
            return message.reply(await handler(request, context))
        except TransferRefused as refused:
            if refused.response is not None:
                raise
            return transfer_response(version, {"status": refused.status})

    return handle
