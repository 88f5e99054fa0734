"""One connection's transport, codec and log, as both halves of a session use them."""

from collections.abc import Callable
from dataclasses import replace

from ocppj.model.base import M
from ocppj.model.context import Signature
from ocppj.model.errors import ConnectionLost, NotConnected, WrongVersion
from ocppj.model.version import Version
from ocppj.session.endpoint import Endpoint
from ocppj.session.hooks import Observed
from ocppj.session.log import PeerLog
from ocppj.session.tasks import FAILURES, Work, raise_if_cancelled
from ocppj.session.transport import WebSocket
from ocppj.wire.codec import Codec, Leniency
from ocppj.wire.frames import Frame
from ocppj.wire.signatures import unwrap


class Channel:
    __slots__ = ("codec", "endpoint", "identity", "is_lost", "log", "signer", "transport", "version")

    def __init__(
        self, transport: WebSocket, endpoint: Endpoint, log: PeerLog, version: Version, leniency: Leniency
    ) -> None:
        if leniency.repair is not None:
            leniency = replace(leniency, repair=_harmless(leniency.repair, log))
        self.endpoint = endpoint
        self.identity = log.identity
        self.log = log
        self.version = version
        self.codec = Codec(version, leniency, endpoint.limits.nesting)
        self.signer = endpoint.signer if self.codec.dialect.signatures else None
        self.is_lost = False
        """Whether the connection has ended, or a send has just found that it is about to."""
        self.transport: WebSocket = (
            transport if endpoint.observer is None else Observed(transport, endpoint.observer, version, log)
        )

    async def read(self, frame: Frame, kind: int, action: str, model: type[M]) -> tuple[M, Signature | None]:
        """Raises `InvalidPayload`, or `CallError` with the code SecurityError."""
        signature = None
        if frame.jws is not None or self.signer is not None:
            signature = await unwrap(self.signer, frame, kind, action)
        message = self.codec.read(frame, model)
        if deviations := message.deviations:
            kinds = sorted({deviation.kind.name or "" for deviation in deviations if deviation.kind}) or ["repair"]
            self.log.info("tolerated %s in %s", ", ".join(kinds), model.__name__)
        return message, signature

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
