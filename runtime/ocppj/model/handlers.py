"""Handlers: the bases of the generated protocols, and what a handler is given besides the request."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar, TypeVarTuple, cast

from ocppj.model.base import Model
from ocppj.model.tolerance import Deviation
from ocppj.model.vendors import VendorMessage
from ocppj.model.version import Action, FromCsms, FromStation, R, Request, Role, SentByStation, V, Version, request_from

T = TypeVar("T", bound=type)


class CsmsHandler(Protocol):
    """Any object that handles messages on the CSMS's side."""

    __csms_handler__: ClassVar[bool] = True  # without a member, every object would satisfy the protocol


class StationHandler(Protocol):
    """Any object that handles messages on a station's side."""

    __station_handler__: ClassVar[bool] = True


@dataclass(frozen=True, slots=True)
class Binding:
    """What a handler protocol stands for."""

    version: Version
    action: Action
    method: str
    part: VendorMessage | None = None
    """If it handles only some of the action's requests."""


BINDINGS: dict[type, Binding] = {}


def handles(version: Version, action: str) -> Callable[[T], T]:
    """Tie a generated protocol, which has one abstract method, to its action."""

    def bind(protocol: T) -> T:
        (method,) = vars(protocol)["__abstractmethods__"]
        BINDINGS[protocol] = Binding(version, version.actions[action], method)
        return protocol

    return bind


def handles_vendor_message(message: VendorMessage) -> Callable[[T], T]:
    def bind(protocol: T) -> T:
        (method,) = vars(protocol)["__abstractmethods__"]
        BINDINGS[protocol] = Binding(message.version, message.carrier, method, message)
        return protocol

    return bind


P = TypeVar("P", covariant=True)
Arguments = TypeVarTuple("Arguments")
FollowUp: TypeAlias = Callable[[], Awaitable[object]]


class Link(Protocol):
    """Whatever can carry a request to the other side. The reply is None for a message that has none."""

    async def __call__(self, request: Request, timeout: float | None, message_id: str | None, /) -> Model | None: ...


# Any: the marker's version is checked by the `call` that this serves, or when the request is sent.
async def call_through(
    link: Link,
    sender: Role,
    request: FromCsms[Any, R] | FromStation[Any, R],
    timeout: float | None,
    message_id: str | None,
) -> R:
    """What every `call` does."""
    checked = request_from(sender, request)
    return cast(R, checked.result(await link(checked, timeout, message_id)))


class StationPeer(Generic[V]):
    """The station, as the CSMS sees it."""

    __slots__ = ("_link",)

    def __init__(self, link: Link) -> None:
        self._link = link

    async def call(self, request: FromCsms[V, R], *, timeout: float | None = None, message_id: str | None = None) -> R:
        """Send a request to the station and return its response."""
        return await call_through(self._link, "csms", request, timeout, message_id)


class CsmsPeer(Generic[V]):
    """The CSMS, as a station sees it."""

    __slots__ = ("_link",)

    def __init__(self, link: Link) -> None:
        self._link = link

    async def call(
        self, request: FromStation[V, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request to the CSMS and return its response."""
        return await call_through(self._link, "station", request, timeout, message_id)

    async def send(self, message: SentByStation[V], *, timeout: float | None = None) -> None:
        """Send a message that is never answered. It does not wait behind a call."""
        await self._link(request_from("station", message, answered=False), timeout, None)


@dataclass(frozen=True, slots=True)
class Signature:
    """How a message was signed."""

    jws: str = field(repr=False)
    """The flattened JWS, as JSON. A third party can check it with `ocppj.signing.verify`."""
    signer: bytes | None = field(default=None, repr=False)
    """The PEM certificate whose key made the signature, or None if the signature was not checked."""
    verified: bool = False


class Context(Generic[P]):
    """The circumstances of one incoming request."""

    __slots__ = ("_follow_ups", "_is_over", "deviations", "identity", "message_id", "peer", "signature", "version")

    def __init__(
        self,
        identity: str,
        version: Version,
        message_id: str,
        peer: P,
        deviations: tuple[Deviation, ...],
        signature: Signature | None,
    ) -> None:
        self.identity = identity
        """The station's identity, on either side."""
        self.version = version
        """That of the connection that the request came on."""
        self.message_id = message_id
        self.peer = peer
        """Calls the side that sent the request."""
        self.deviations = deviations
        """What a tolerance let through in this request."""
        self.signature = signature
        """None if the request was not signed."""
        self._follow_ups: list[FollowUp] = []
        self._is_over = False

    def after_reply(self, function: Callable[[*Arguments], Awaitable[object]], /, *arguments: *Arguments) -> None:
        """Start `function(*arguments)` as a task once the response is on the wire. Nothing starts after an error."""
        if self._is_over:
            raise RuntimeError("after_reply must be called before the handler returns")
        self._follow_ups.append(partial(function, *arguments))

    def _end(self) -> list[FollowUp]:
        """The handler has returned or failed. Gives what it asked to have started."""
        self._is_over = True
        return self._follow_ups


Handler: TypeAlias = Callable[[Model, Context[object]], Awaitable[Model | None]]
"""A handler's method, as the runtime sees it."""
