"""One set of handlers and calls, written against OCPP 2.1, for stations of 2.0.1 too.

Values are carried from one version to the other as they are, and never parsed again.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import UTC
from functools import cache, partial
from typing import Any, cast, overload

from ocppj.model import shapes
from ocppj.model.base import M, Model, data_options_of, with_data_options, with_deviations
from ocppj.model.errors import Fault, InvalidPayload, Rule, WrongVersion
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
from ocppj.model.reader import MAX_FAULTS, assemble, join, plan_of
from ocppj.model.reader.scalars import Flaw, Scalars, unknown_member
from ocppj.model.tolerance import Deviation, Tolerance
from ocppj.model.values import MAX_NESTING, WrittenFloat, to_plain
from ocppj.model.version import Action, FromCsms, R, Request, Role, Version
from ocppj.roles.csms import Csms
from ocppj.session.routes import Fallbacks, routes_of

__all__ = ["call", "convert", "serve_as"]

_OLD, _NEW = "2.0.1", "2.1"
_VERSIONS = {"v201": _OLD, "v21": _NEW}
_NOT_STATED = ""


def convert(message: Model, model: type[M]) -> M:
    """Convert a message or a data type of OCPP 2.0.1 to its namesake in 2.1, or the reverse.

    Args:
        message: The model to convert.
        model: The class of the same name in the other version, such as `v21.HeartbeatRequest`.

    Returns:
        An instance of `model`. Every 2.0.1 message converts, and `deviations` lists what 2.1 would not allow.

    Raises:
        InvalidPayload: 2.0.1 cannot carry this 2.1 message. The error names each path.
        TypeError: The two are not namesakes, or one is of neither version.
    """
    if not isinstance(model, type):
        raise TypeError(f"the second argument is a class such as v21.HeartbeatRequest, not a {type(model).__name__}")
    (_, name), (version, wanted) = _origin(type(message)), _origin(model)
    if name != wanted:
        raise TypeError(f"a {name} does not convert to a {wanted}")
    if isinstance(message, model):
        return message
    conversion = _Conversion(version, message.deviations)
    converted = with_data_options(conversion.record(message, model, ""), data_options_of(message))
    if conversion.faults:
        raise InvalidPayload(conversion.faults[:MAX_FAULTS])
    return with_deviations(converted, [*message.deviations, *conversion.deviations])


@cache
def _origin(model: type) -> tuple[str, str]:
    """The version and the name of the generated class that this is, or inherits."""
    for cls in model.__mro__:
        *_, package, kind, _ = ["", "", *cls.__module__.split(".")]
        if package in _VERSIONS and kind in ("messages", "datatypes"):
            return _VERSIONS[package], cls.__name__
    raise TypeError(f"{model.__name__} is not a model of OCPP 2.0.1 or 2.1, and only those are bridged")


class _Conversion:
    """The conversion of one message to `version`, which collects what does not fit."""

    def __init__(self, version: str, known: Sequence[Deviation]) -> None:
        self.faults: list[Fault] = []
        self.deviations: list[Deviation] = []
        self._version = version
        self._is_up = version == "2.1"
        self._known = {(deviation.path, deviation.kind) for deviation in known}

    def record(self, given: Model, model: type[M], path: str) -> M:
        if not (given._follows_schema() and model._follows_schema()):  # a vendor's subclass of CustomData
            return model.from_json(given.to_json())
        sources, targets = shapes.properties_of(type(given)), shapes.properties_of(model)
        values: dict[str, object] = {}
        state = vars(given)
        for key, source in sources.items():
            value = state[source.name]
            if value is None and not given._is_null(source.name):
                continue
            if target := targets.get(key):
                values[target.name] = self._value(value, source.shape, target.shape, join(path, key))
            elif not (isinstance(source.shape, shapes.Choice) and value == _NOT_STATED):
                self._refuse(join(path, key), Flaw(Rule.UNKNOWN_PROPERTY, "no such property"))
        for key, target in targets.items():
            if target.required and target.name not in values:
                values[target.name] = self._missing(target.shape, join(path, key))
        return assemble(model, plan_of(model), values, None if given.model_extra is None else dict(given.model_extra))

    def _missing(self, shape: shapes.Shape, path: str) -> object:
        if self._is_up and isinstance(shape, shapes.Choice):
            self._let_through(path, None)
            return unknown_member(shape.enum, _NOT_STATED)
        self._refuse(path, Flaw(Rule.MISSING_PROPERTY, "required property is missing"))
        return None

    # Any: a value is of the type that its source shape says.
    def _value(self, value: Any, source: shapes.Shape, target: shapes.Shape, path: str) -> object:
        if isinstance(target, shapes.Record) and isinstance(source, shapes.Record) and issubclass(target.model, Model):
            return self.record(value, target.model, path)
        if isinstance(target, shapes.Array) and isinstance(source, shapes.Array):
            if not _holds(target, len(value)) and _holds(source, len(value)):
                self._misfit(path, Flaw(Rule.ITEM_COUNT, f"{len(value)} items do not fit", Tolerance.ARRAYS), value)
            items = enumerate(value)
            return tuple([self._value(item, source.item, target.item, f"{path}[{index}]") for index, item in items])
        if source == target or (
            type(source) is type(target) and isinstance(source, shapes.Timestamp | shapes.Anything)
        ):
            return value
        converted, flaws = _judged(value, target)
        if flaws and not _judged(value, source)[1]:  # a value that was tolerated there stays so
            self._misfit(path, flaws[0], value)
        return converted if converted == value else value  # never rounded or respelt

    def _misfit(self, path: str, flaw: Flaw, value: object) -> None:
        if self._is_up:
            self._let_through(path, value)
        elif (path, flaw.mended_by) not in self._known:  # a tolerance for some other fault there does not excuse it
            self._refuse(path, flaw)

    def _let_through(self, path: str, value: object) -> None:
        if (path, Tolerance.NONE) not in self._known:
            self.deviations.append(Deviation(path, Tolerance.NONE, to_plain(value)))

    def _refuse(self, path: str, flaw: Flaw) -> None:
        self.faults.append(Fault(path, f"{flaw.cause} in OCPP {self._version}", flaw.rule))


def _holds(shape: shapes.Array, count: int) -> bool:
    return shape.min_items <= count and (shape.max_items is None or count <= shape.max_items)


def _judged(value: object, shape: shapes.Shape) -> tuple[object, list[Flaw]]:
    scalars = Scalars(UTC, MAX_NESTING)
    converted = scalars.read(WrittenFloat(repr(value)) if isinstance(value, float) else to_plain(value), shape)
    if isinstance(shape, shapes.Choice) and converted != value:
        converted = unknown_member(shape.enum, str(value))
    return converted, scalars.flaws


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
    """Make a handler for OCPP 2.0.1 that passes each request on to handlers of 2.1, and converts their responses.

    Args:
        version: `v201.VERSION`, from ocppj's bindings or from your own.
        *handlers: Handlers of OCPP 2.1, all for a CSMS or all for a station.

    Returns:
        A handler to pass to the `Csms` or `Station`, beside those for 2.1.

    Raises:
        ValueError: `version` is not 2.0.1, a handler is not of 2.1, or 2.0.1 has none of their actions.
    """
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
    served = routes.own | {message.carrier.name for message, _ in routes.vendors}
    for protocol, binding in BINDINGS.items():
        is_ours = binding.version is version and binding.part is None and side in protocol.__mro__
        if is_ours and binding.action.name in served:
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
    """Send a request of OCPP 2.1 to a station of either 2.0.1 or 2.1, and wait for its response.

    Args:
        csms: The CSMS that the station is connected to, or another node of its cluster. It must serve 2.0.1.
        identity: The station's identity.
        request: A 2.1 request that a CSMS may send.
        timeout: Seconds to wait for the response. By default, `Limits.call_timeout`.
        message_id: The id of the frame. By default, a new one.

    Returns:
        The response, as a model of 2.1.

    Raises:
        InvalidPayload: 2.0.1 cannot carry the request, or the reply is invalid. The error's text begins with
            `the request does not fit, and nothing was sent` or `the request was sent, and its reply is invalid`.
        WrongVersion: The station's version has no such action. Nothing was sent.
        OcppError: The call failed in one of the ways that `Csms.call` lists.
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
