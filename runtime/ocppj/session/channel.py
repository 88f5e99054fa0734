"""One connection's transport, codec and log, as both halves of a session use them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Final

import anyio
from anyio.lowlevel import RunVar

from ocppj.model.base import M, Model, with_data_options
from ocppj.model.errors import ConnectionLost, InvalidPayload, NotConnected, WrongVersion
from ocppj.model.handlers import Signature
from ocppj.model.tolerance import DataOptions, Deviation
from ocppj.model.version import Role, Version
from ocppj.session.hooks import Direction, Middleware, Monitor, Observer, RawFrame
from ocppj.session.limits import Limits
from ocppj.session.record import LOGGER, PeerLog
from ocppj.session.tasks import FAILURES, Work, raise_if_cancelled
from ocppj.session.transport import NORMAL_CLOSURE, CloseStatus, Pause, Receiver, WebSocket
from ocppj.wire.codec import Codec, ReadOptions, Signer, unwrap
from ocppj.wire.frames import Frame


@dataclass(frozen=True, slots=True)
class Endpoint:
    """The settings that all the connections of one CSMS, station or local controller share."""

    role: Role
    limits: Limits
    middleware: Sequence[Middleware] = ()
    observer: Observer | None = None
    signer: Signer | None = None
    monitor: Monitor | None = None


class _Observed:
    """A WebSocket whose messages are shown to an observer. It is also the `Receiver` in front of the real one."""

    __slots__ = ("_receiver", "log", "observer", "transport", "version")

    def __init__(self, transport: WebSocket, observer: Observer, version: Version, log: PeerLog) -> None:
        self.transport = transport
        self.observer = observer
        self.version = version
        self.log = log

    async def feed(self, receiver: Receiver, /) -> CloseStatus:
        self._receiver = receiver
        return await self.transport.feed(self)

    def receive(self, message: str | bytes, /) -> Pause | None:
        self._show("incoming", message)
        return self._receiver.receive(message)

    async def send(self, message: str | bytes, /) -> None:
        self._show("outgoing", message)
        await self.transport.send(message)

    async def close(self, code: int = NORMAL_CLOSURE, reason: str = "") -> None:
        await self.transport.close(code, reason)

    def _show(self, direction: Direction, message: str | bytes) -> None:
        try:
            self.observer(RawFrame(self.log.identity, direction, self.version, message))
        except Exception:
            self.log.exception("the observer failed")


LARGE: Final = 2**16
_MENDING: Final = RunVar[anyio.CapacityLimiter]("ocppj_mending")
"""One thread for each event loop: more would only take turns with the loop for the interpreter's lock."""


class Channel:
    """One connection's WebSocket, with what reading its messages takes: the codec, the signer and the station's log."""

    __slots__ = ("codec", "endpoint", "identity", "is_lost", "log", "signer", "transport", "version")

    def __init__(
        self, transport: WebSocket, endpoint: Endpoint, log: PeerLog, version: Version, options: ReadOptions
    ) -> None:
        if options.repair is not None:
            options = replace(options, repair=_harmless(options.repair, log))
        self.endpoint = endpoint
        self.identity = log.identity
        self.log = log
        self.version = version
        self.codec = Codec(version, options, endpoint.limits.nesting)
        self.signer = endpoint.signer if self.codec.dialect.signatures else None
        self.is_lost = False
        """Whether the connection has ended, or a send has just found that it is about to."""
        self.transport: WebSocket = (
            transport if endpoint.observer is None else _Observed(transport, endpoint.observer, version, log)
        )

    async def read(self, frame: Frame, kind: int, action: str, model: type[M]) -> tuple[M, Signature | None]:
        """Raises `InvalidPayload`, or `CallError` with the code SecurityError."""
        signature = None
        if frame.jws is not None or self.signer is not None:
            signature = await unwrap(self.signer, frame, kind, action)
        message = await self.read_payload(frame, model)
        if deviations := message.deviations:
            self._report(deviations, model)
        return message, signature

    def pass_on_tolerance(self, transfer: Model) -> None:
        """A vendor's data is read later and elsewhere, and this peer's tolerance holds for it too."""
        if self.codec.tolerance:
            with_data_options(transfer, DataOptions(self.codec.tolerance, self.codec.time_zone, self._report))

    def _report(self, deviations: Sequence[Deviation], model: type) -> None:
        if self.endpoint.monitor is not None:
            self.endpoint.monitor.deviated(self.version, deviations)
        if LOGGER.isEnabledFor(logging.INFO):
            kinds = sorted({deviation.kind._name_ or "" for deviation in deviations} - {"NONE"}) or ["repair"]
            self.log.info("tolerated %s in %s", ", ".join(kinds), model.__name__)

    async def read_payload(self, frame: Frame, model: type[M]) -> M:
        """As `Codec.read`. Mending a large one takes long enough for other stations to notice, so a thread does it."""
        if len(frame.text) < LARGE:
            return self.codec.read(frame, model)
        if not frame.is_suspect and (message := self.codec.read_valid(frame, model)) is not None:
            return message
        if (limiter := _MENDING.get(None)) is None:
            _MENDING.set(limiter := anyio.CapacityLimiter(1))
        try:
            return await anyio.to_thread.run_sync(self.codec.read_as_it_is, frame, model, limiter=limiter)
        except InvalidPayload:
            if (repaired := self.codec.second_try(frame)) is None:
                raise
        return await anyio.to_thread.run_sync(self.codec.read_as_it_is, repaired, model, limiter=limiter)

    def explains(self, error: BaseException) -> bool:
        """Whether an application's error is only the end of this connection. Stations drop their links every day."""
        if isinstance(error, BaseExceptionGroup):
            return all(map(self.explains, error.exceptions))
        return self.is_lost and isinstance(error, ConnectionLost | NotConnected) and not isinstance(error, WrongVersion)

    async def run_hook(self, name: str, work: Work) -> None:
        """Run an application's task. Its failure costs a log record and nothing else."""
        try:
            await work()
        except FAILURES as error:
            await raise_if_cancelled(error)
            if self.explains(error):
                self.log.info("the %s task ended with the connection: %s", name, error)
            else:
                self.log.exception("the %s task failed", name)


def _harmless(repair: Callable[[str], str], log: PeerLog) -> Callable[[str], str]:
    def attempt(text: str) -> str:
        try:
            repaired = repair(text)
            if not isinstance(repaired, str):
                raise TypeError(f"repair returned a {type(repaired).__name__}, not a str")
        except Exception:
            log.exception("the repair hook failed")
            return text
        return repaired

    return attempt
