"""`ocppj simulate`: running a fleet of simulated stations, and reporting its latency and errors."""

import gc
import math
import signal
import ssl
import sys
import time
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import anyio
from anyio.abc import TaskStatus

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.commands import handlers
from ocppj.cli.simulator.state import Scenario
from ocppj.cli.terminal import say, table
from ocppj.cli.traffic import Traffic, recording
from ocppj.model.base import Model
from ocppj.model.errors import CallError, OcppError
from ocppj.model.secrets import HIDDEN, redact
from ocppj.roles.station import Backoff, Station
from ocppj.security import client_tls
from ocppj.session.hooks import Call, Middleware, Observer, Proceed, RawFrame
from ocppj.session.limits import Limits
from ocppj.session.tasks import task_group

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
    """The latency and the errors of a fleet's calls.

    With `is_live`, each different error is also printed when it first happens.
    """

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

    def fail(self, identity: str, error: OcppError, action: str | None = None) -> None:
        text = redact(_describe(error, action))[:MAX_ERROR_LENGTH]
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


def _describe(error: OcppError, action: str | None) -> str:
    if isinstance(error, CallError) and action:
        code, _, description = str(error).partition(": ")
        is_hidden = description in ("", repr(HIDDEN))
        return f"CallError: {code} in answer to {action}" + ("" if is_hidden else f": {description}")
    return f"{type(error).__name__}: {error}" + (f" (in {action})" if action and action not in str(error) else "")


QUICK_BACKOFF = Backoff(wait_minimum=1, random_range=1, repeat_times=2)
"""A CSMS under development is restarted often, and its developer is waiting."""


@dataclass(frozen=True)
class Fleet:
    """The stations to simulate, and how they connect."""

    url: str
    identities: list[str]
    version: str | None
    bindings: str | None
    password: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None
    verbose: bool
    record: Path | None


def secret(password: str | None, is_hex: bool) -> bytes | None:
    if not is_hex:
        return None if password is None else password.encode(errors="surrogateescape")
    try:
        return bytes.fromhex(password or "?")
    except ValueError:
        raise UsageError("--hex-key needs a --password of hex digits") from None


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    try:
        return client_tls(ca, certificate=certificate, key=key) if ca or certificate or key else None
    except (ssl.SSLError, ValueError) as error:
        raise UsageError(f"the CA, certificate or key is not usable: {error}") from None


async def run(fleet: Fleet, scenario: Scenario) -> bool:
    """Whether nothing failed."""
    report = CallReport(is_live=scenario.stays)
    with _rare_collections(), recording(fleet.record, "station") as recorder:
        observers = [each for each in (recorder, Traffic("station") if fleet.verbose else None) if each]
        chargers = _chargers(fleet, scenario, report, partial(_observe, observers) if observers else None)
        started = time.perf_counter()
        async with task_group() as watching, anyio.create_task_group() as playing:
            if scenario.stays:
                await watching.start(_close_on_signal, chargers, playing.cancel_scope)
                say(f"Staying connected as {_names(fleet.identities)}. Ctrl-C stops.", "green")
                sys.stdout.flush()
            for charger in chargers:
                playing.start_soon(charger.run)
    finished = sum(each.state.finished > 0 for each in chargers)
    seconds = time.perf_counter() - started
    if scenario.is_idle:
        summary = f"Ran for {seconds:.1f} s. Transactions finished: {sum(each.state.finished for each in chargers)}."
    else:
        summary = f"{finished} of {len(chargers)} stations finished a transaction in {seconds:.1f} s."
    is_success = not report.errors and (scenario.stays or finished == len(chargers))
    report.show(summary, is_success=is_success)
    return is_success


@contextmanager
def _rare_collections() -> Iterator[None]:
    """By default, collecting garbage takes almost half of a large fleet's time, which shows in its latencies."""
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _chargers(fleet: Fleet, scenario: Scenario, report: CallReport, observer: Observer | None) -> Collection[Charger]:
    chargers: dict[str, Charger] = {}
    answers = [handlers(version, chargers) for version in load_versions(fleet.version, fleet.bindings)]
    limits = Limits(call_timeout=scenario.timeout, handshake_timeout=scenario.timeout)

    def station(identity: str, url: str, middleware: Middleware) -> Station:
        try:
            return Station(
                url,
                identity,
                *answers,
                password=fleet.password,
                tls=fleet.tls,
                backoff=QUICK_BACKOFF,
                middleware=[middleware, report.time],
                observer=observer,
                limits=limits,
            )
        except ValueError as error:
            raise UsageError(str(error)) from None

    for identity in fleet.identities:
        chargers[identity] = Charger(fleet.url, partial(station, identity), scenario, partial(report.fail, identity))
    return chargers.values()


def _observe(observers: list[Observer], frame: RawFrame) -> None:
    for observer in observers:
        observer(frame)


def _names(identities: list[str]) -> str:
    return identities[0] if len(identities) == 1 else f"{identities[0]} to {identities[-1]}"


async def _close_on_signal(
    chargers: Collection[Charger], playing: anyio.CancelScope, task_status: TaskStatus[None]
) -> None:
    if sys.platform == "win32":  # it has no signal receiver, and Ctrl-C cancels
        task_status.started()
        return
    with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        task_status.started()
        await anext(signals)
        for charger in chargers:
            charger.close()
        if any(charger.state.running for charger in chargers):
            with suppress(BrokenPipeError):  # Ctrl-C has also ended a `tee`, and the CSMS must still be told
                say("Stopping the transactions. A second Ctrl-C does not wait for the CSMS.", "yellow", err=True)
        await anext(signals)  # a second signal does not wait for the CSMS
        playing.cancel()
