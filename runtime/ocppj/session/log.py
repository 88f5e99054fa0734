"""Logging about one peer, at a rate that the peer cannot raise."""

import logging
from time import monotonic

LOGGER = logging.getLogger("ocppj")

BURST = 20
SECONDS_PER_RECORD = 5


class PeerLog:
    """Each level has its own allowance, so that a flood of bad frames cannot hide a failing handler."""

    __slots__ = ("_allowances", "identity")

    def __init__(self, identity: str) -> None:
        self.identity = identity
        self._allowances: dict[int, tuple[float, int]] = {}

    def info(self, message: str, *arguments: object, identity: str | None = None) -> None:
        self._log(logging.INFO, message, arguments, identity)

    def warning(self, message: str, *arguments: object, identity: str | None = None) -> None:
        self._log(logging.WARNING, message, arguments, identity)

    def exception(self, message: str, *arguments: object, identity: str | None = None) -> None:
        self._log(logging.ERROR, message, arguments, identity)

    def _log(self, level: int, message: str, arguments: tuple[object, ...], identity: str | None) -> None:
        if not LOGGER.isEnabledFor(level):
            return
        now = monotonic()
        paid_until, dropped = self._allowances.get(level, (now, 0))
        if paid_until - now > (BURST - 1) * SECONDS_PER_RECORD:
            self._allowances[level] = (paid_until, dropped + 1)
            return
        self._allowances[level] = (max(paid_until, now) + SECONDS_PER_RECORD, 0)
        identity = identity or self.identity
        text = f"%s: {message}" + (f" (after {dropped} records that were left out)" if dropped else "")
        extra = {"identity": identity}
        LOGGER.log(level, text, identity, *arguments, exc_info=level == logging.ERROR, extra=extra, stacklevel=3)
