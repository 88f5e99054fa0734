"""A version of OCPP as data, and the markers that let a type checker see who sends what."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Generic, Literal, TypeAlias, TypeVar, cast

from ocppj.model.base import Model
from ocppj.model.errors import InvalidCommand, did_you_mean, quote

V = TypeVar("V")
"""A version's tag, such as `V16`."""
R = TypeVar("R", bound=Model)
"""A response."""
R_co = TypeVar("R_co", bound=Model, covariant=True)
"""A marker's response. It is covariant, so that a union of requests is a request."""

Role: TypeAlias = Literal["csms", "station"]
"""One of a connection's two sides."""


class FromCsms(Generic[V, R_co]):
    """A request that the CSMS sends in version V, and that is answered with an R.

    Use it to keep the types through a function of your own, which takes a `FromCsms[v16.V16, R]` and returns an `R`.
    """

    __slots__ = ()


class FromStation(Generic[V, R_co]):
    """A request that a station sends in version V, and that is answered with an R."""

    __slots__ = ()


class SentByStation(Generic[V]):
    """A message that a station sends in version V, and that is never answered."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Action:
    """One action of a version: its name, who sends it, and the classes of its messages."""

    name: str
    """Its name on the wire, such as `Heartbeat`."""
    sender: Role | Literal["both"]
    """The side that sends the request."""
    request: type[Model]
    """The request's class."""
    response: type[Model] | None
    """The response's class, or None for a message that travels in a SEND frame."""

    def is_sent_by(self, role: Role) -> bool:
        """Tell whether one side may send this action.

        Args:
            role: `"csms"` or `"station"`.

        Returns:
            True if it may.
        """
        return self.sender in (role, "both")


class Version:
    """One version of OCPP. Each package of bindings has one, as `VERSION`.

    Args:
        name: `1.6`, `2.0.1` or `2.1`.
        actions: Those that the bindings have classes for.
    """

    __slots__ = ("actions", "name", "subprotocol")

    def __init__(self, name: str, actions: Iterable[Action]) -> None:
        self.name = name
        """`1.6`, `2.0.1` or `2.1`."""
        self.subprotocol = f"ocpp{name}"
        """Its name in a WebSocket handshake, such as `ocpp1.6`."""
        self.actions: Mapping[str, Action] = MappingProxyType({action.name: action for action in actions})
        """Its actions, by name."""
        for action in self.actions.values():
            _HOMES[action.request] = (self, action)

    # Any: the version is known only at run time, and `call` checks it then.
    def command(self, action: str, payload: Mapping[str, object]) -> FromCsms[Any, Model]:
        """Build a request that a CSMS may send, from its action's name and its payload.

        Both errors are a `ValueError`, with a text that an operator can be shown.

        Args:
            action: The action's name, such as `Reset`.
            payload: The payload, with wire names.

        Returns:
            The request, for any `call` of a CSMS.

        Raises:
            InvalidCommand: This version has no such action, or a CSMS does not send it.
            InvalidPayload: The payload breaks its schema.
        """
        if not isinstance(action, str):
            raise InvalidCommand(f"an action's name is a string, not a {type(action).__name__}")
        found = self.actions.get(action)
        if found is None:
            commands = (name for name, each in self.actions.items() if each.is_sent_by("csms"))
            hint = did_you_mean(action.removesuffix("Request"), commands)  # it may be the name of the model
            raise InvalidCommand(f"OCPP {self.name} has no action {quote(action)}{hint}")
        if not found.is_sent_by("csms"):
            raise InvalidCommand(f"{action} is sent by the station, not by the CSMS")
        return cast("FromCsms[Any, Model]", found.request.from_dict(payload))

    def __repr__(self) -> str:
        return f"<Version {self.name}>"


@dataclass(frozen=True, slots=True)
class Request:
    """A message about to be sent, with what its class says about it."""

    message: Model
    version: Version
    action: Action
    open_reply: Callable[[Model], Model] | None = None
    """If `message` is an envelope around the caller's own: what turns its reply into the caller's response."""

    def result(self, reply: Model | None) -> Model | None:
        return reply if reply is None or self.open_reply is None else self.open_reply(reply)


_HOMES: dict[type, tuple[Version, Action]] = {}
ENVELOPED: dict[type, tuple[Action, Callable[[Model], Request]]] = {}
"""Requests that travel inside another, as a vendor's do."""


def request_from(sender: Role, message: object, *, answered: bool = True) -> Request:
    """Make at run time the checks that the markers let a type checker make."""
    name = type(message).__name__
    kind = next((cls for cls in type(message).__mro__ if cls in _HOMES or cls in ENVELOPED), None)
    if kind is None or not isinstance(message, Model):
        raise TypeError(f"expected an OCPP request, got a {name}")
    action = _HOMES[kind][1] if kind in _HOMES else ENVELOPED[kind][0]
    if not action.is_sent_by(sender):
        raise TypeError(f"{name} is sent by the {action.sender}, not by the {sender}")
    if answered != (action.response is not None):
        raise TypeError(f"{name} is never answered: use send()" if answered else f"{name} is answered: use call()")
    return Request(message, *_HOMES[kind]) if kind in _HOMES else ENVELOPED[kind][1](message)
