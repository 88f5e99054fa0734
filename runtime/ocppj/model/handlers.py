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
    """The protocol of any object that handles messages on the CSMS's side."""

    __csms_handler__: ClassVar[bool] = True  # without a member, every object would satisfy the protocol


class StationHandler(Protocol):
    """The protocol of any object that handles messages on a station's side."""

    __station_handler__: ClassVar[bool] = True


@dataclass(frozen=True, slots=True)
class Binding:
    """The meaning of one handler protocol: its version, its action and the name of its method."""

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
    """Tie a generated protocol, which has one abstract method, to a vendor's message."""

    def bind(protocol: T) -> T:
        (method,) = vars(protocol)["__abstractmethods__"]
        BINDINGS[protocol] = Binding(message.version, message.carrier, method, message)
        return protocol

    return bind


P = TypeVar("P", covariant=True)
Arguments = TypeVarTuple("Arguments")
FollowUp: TypeAlias = Callable[[], Awaitable[object]]


class Link(Protocol):
    """A callable that carries a request to the other side. The reply is None for a message that has none."""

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
    """The station as a handler on the CSMS sees it, in `context.peer`.

    Args:
        link: What carries its requests. The session supplies it.
    """

    __slots__ = ("_link",)

    def __init__(self, link: Link) -> None:
        self._link = link

    async def call(self, request: FromCsms[V, R], *, timeout: float | None = None, message_id: str | None = None) -> R:
        """Send a request to the station, and wait for its response.

        Args:
            request: A request that a CSMS sends, in this connection's version.
            timeout: Seconds to wait, including the wait behind earlier calls. By default, `Limits.call_timeout`.
            message_id: The CALL's id. By default a new one is made.

        Returns:
            The response.

        Raises:
            CallError: The peer answered with a CALLERROR.
            InvalidPayload: The response breaks its schema.
            TransferRefused: A vendor's message got another status than Accepted.
            CallTimeout: No reply came in time.
            ConnectionLost: The connection ended before the reply came.
            NotConnected: The connection had ended, or speaks another version. Nothing was sent.
            QueueFull: Too many calls are waiting already. Nothing was sent.
        """
        return await call_through(self._link, "csms", request, timeout, message_id)


class CsmsPeer(Generic[V]):
    """The CSMS as a handler on a station sees it, in `context.peer`.

    Args:
        link: What carries its requests. The session supplies it.
    """

    __slots__ = ("_link",)

    def __init__(self, link: Link) -> None:
        self._link = link

    async def call(
        self, request: FromStation[V, R], *, timeout: float | None = None, message_id: str | None = None
    ) -> R:
        """Send a request to the CSMS, and wait for its response.

        Args:
            request: A request that a station sends, in this connection's version.
            timeout: Seconds to wait, including the wait behind earlier calls. By default, `Limits.call_timeout`.
            message_id: The CALL's id. By default a new one is made.

        Returns:
            The response.

        Raises:
            CallError: The peer answered with a CALLERROR.
            InvalidPayload: The response breaks its schema.
            TransferRefused: A vendor's message got another status than Accepted.
            CallTimeout: No reply came in time.
            ConnectionLost: The connection ended before the reply came.
            NotConnected: The connection had ended, or speaks another version. Nothing was sent.
            QueueFull: Too many calls are waiting already. Nothing was sent.
        """
        return await call_through(self._link, "station", request, timeout, message_id)

    async def send(self, message: SentByStation[V], *, timeout: float | None = None) -> None:
        """Send a message that is never answered. It does not wait behind a call.

        Args:
            message: A message that travels in a SEND, which only 2.1 has.
            timeout: Seconds to wait for a peer that is not reading. By default, `Limits.call_timeout`.

        Raises:
            CallTimeout: The peer is not reading. The message may still arrive.
            ConnectionLost: The connection ended while it was being sent.
            NotConnected: The connection had ended, or speaks another version. Nothing was sent.
        """
        await self._link(request_from("station", message, answered=False), timeout, None)


@dataclass(frozen=True, slots=True)
class Signature:
    """The signature that a message came with."""

    jws: str = field(repr=False)
    """The flattened JWS, as JSON. A third party can check it with `ocppj.signing.verify`."""
    signer: bytes | None = field(default=None, repr=False)
    """The PEM certificate whose key made the signature, or None if the signature was not checked."""
    verified: bool = False
    """Whether it was checked against a trusted key. Without keys, a signed message is only unwrapped."""


class Context(Generic[P]):
    """The circumstances of one incoming request, which the session gives to its handler.

    Each request is handled in a task of its own, which starts with the `contextvars` that `authenticate` set for the
    connection. A task from `after_reply` starts with those of its request.

    Args:
        identity: The station's identity.
        version: The version that the connection speaks.
        message_id: The id of the request's frame.
        peer: The side that sent the request.
        deviations: What a tolerance let through in the request.
        signature: The request's signature, if it had one.
    """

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
        """The id of the request's frame. A retry may come with the same one."""
        self.peer = peer
        """Calls the side that sent the request."""
        self.deviations = deviations
        """What a tolerance let through in this request."""
        self.signature = signature
        """None if the request was not signed."""
        self._follow_ups: list[FollowUp] = []
        self._is_over = False

    def after_reply(self, function: Callable[[*Arguments], Awaitable[object]], /, *arguments: *Arguments) -> None:
        """Start a task once the response is on the wire. Nothing starts after an error.

        On a CSMS, the task is cancelled `Limits.grace` after the connection ends. On a `Station`, it runs on through
        reconnects, until the station closes.

        Args:
            function: An async function. Its failure is logged, and costs nothing else.
            *arguments: What to call it with.

        Raises:
            RuntimeError: The handler has already returned.
        """
        if self._is_over:
            raise RuntimeError("after_reply must be called before the handler returns")
        self._follow_ups.append(partial(function, *arguments))

    def _end(self) -> list[FollowUp]:
        """The handler has returned or failed. Gives what it asked to have started."""
        self._is_over = True
        return self._follow_ups


Handler: TypeAlias = Callable[[Model, Context[object]], Awaitable[Model | None]]
"""A handler's method, as the runtime sees it."""
