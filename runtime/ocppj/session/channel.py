"""One connection's transport, codec and log, as both halves of a session use them."""

from collections.abc import Callable
from dataclasses import replace

from ocppj.model.base import M
from ocppj.model.context import Signature
from ocppj.model.version import Version
from ocppj.session.endpoint import Endpoint
from ocppj.session.hooks import Observed
from ocppj.session.log import PeerLog
from ocppj.session.transport import Transport
from ocppj.wire.codec import Codec, Leniency
from ocppj.wire.frames import Frame
from ocppj.wire.signatures import unwrap


class Channel:
    __slots__ = ("codec", "endpoint", "identity", "log", "signer", "transport", "version")

    def __init__(
        self, transport: Transport, endpoint: Endpoint, log: PeerLog, version: Version, leniency: Leniency
    ) -> None:
        if leniency.repair is not None:
            leniency = replace(leniency, repair=_harmless(leniency.repair, log))
        self.endpoint = endpoint
        self.identity = log.identity
        self.log = log
        self.version = version
        self.codec = Codec(version, leniency, endpoint.limits.nesting)
        self.signer = endpoint.signer if self.codec.dialect.signatures else None
        self.transport = (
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
