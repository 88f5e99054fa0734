"""What a fleet's calls came to: their latency, and their errors."""

import math
import sys
import time
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

from ocppj.cli.terminal import say, table
from ocppj.model.base import Model
from ocppj.model.errors import OcppError
from ocppj.model.secrets import redact
from ocppj.session.hooks import Call, Proceed

MAX_ERRORS_SHOWN = 10
MAX_ERRORS_KEPT = 1000
MAX_ERROR_LENGTH = 1000
MAX_LATENCIES_KEPT = 1_000_000


@dataclass
class _Latencies:
    count: int = 0
    failed: int = 0
    slowest: float = 0
    latest: deque[float] = field(default_factory=lambda: deque(maxlen=MAX_LATENCIES_KEPT))

    def milliseconds(self) -> list[float]:
        ordered = sorted(self.latest)
        percentiles = [ordered[math.ceil(share * len(ordered)) - 1] for share in (0.5, 0.99)]
        return [round(1000 * seconds, 1) for seconds in (*percentiles, self.slowest)]


class CallReport:
    """With `is_live`, each different error is also printed when it first happens."""

    def __init__(self, *, is_live: bool) -> None:
        self.errors: Counter[str] = Counter()
        self._calls: defaultdict[str, _Latencies] = defaultdict(_Latencies)
        self._is_live = is_live

    async def time(self, call: Call, proceed: Proceed) -> Model | None:
        """A middleware."""
        if call.direction == "incoming":
            return await proceed(call.request)
        started, calls = time.perf_counter(), self._calls[call.action]
        try:
            return await proceed(call.request)
        except OcppError:
            calls.failed += 1
            raise
        finally:
            calls.latest.append(time.perf_counter() - started)
            calls.count, calls.slowest = calls.count + 1, max(calls.slowest, calls.latest[-1])

    def fail(self, identity: str, error: OcppError) -> None:
        text = redact(f"{type(error).__name__}: {error}")[:MAX_ERROR_LENGTH]
        if text not in self.errors and len(self.errors) >= MAX_ERRORS_KEPT:
            text = "other errors"
        if self._is_live and text not in self.errors:
            say(f"{identity}: {text}", "red")
            sys.stdout.flush()
        self.errors[text] += 1

    def show(self, summary: str, *, is_success: bool) -> None:
        if self._calls:
            rows = [(action, each.count, each.failed, *each.milliseconds()) for action, each in self._calls.items()]
            table(("Action", "Calls", "Errors", "Median ms", "p99 ms", "Max ms"), rows)
            say()
        for error, count in self.errors.most_common(MAX_ERRORS_SHOWN):
            say(f"{count} x {error}", "red")
        say(summary, "green" if is_success else "red")
