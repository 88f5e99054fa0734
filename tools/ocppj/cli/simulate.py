"""`ocppj simulate`."""

import signal
import ssl
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import anyio
from anyio.abc import TaskStatus

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.cli.recording import recording
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.handlers import handlers
from ocppj.cli.simulator.report import CallReport
from ocppj.cli.simulator.state import Scenario
from ocppj.cli.terminal import say
from ocppj.cli.traffic import Traffic
from ocppj.roles.station import Backoff, Station
from ocppj.security import client_tls
from ocppj.session.hooks import Observer, RawFrame
from ocppj.session.limits import Limits
from ocppj.session.tasks import task_group

QUICK_BACKOFF = Backoff(wait_minimum=1, random_range=1, repeat_times=2)
"""A CSMS under development is restarted often, and its developer is waiting."""


@dataclass(frozen=True)
class Fleet:
    url: str
    identities: list[str]
    version: str | None
    bindings: str | None
    password: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None
    timeout: float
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
    with recording(fleet.record, "station") as recorder:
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
    summary = f"{finished} of {len(chargers)} stations finished a transaction in {time.perf_counter() - started:.1f} s."
    is_success = not report.errors and (scenario.stays or finished == len(chargers))
    report.show(summary, is_success=is_success)
    return is_success


def _chargers(fleet: Fleet, scenario: Scenario, report: CallReport, observer: Observer | None) -> Collection[Charger]:
    chargers: dict[str, Charger] = {}
    answers = [handlers(version, chargers) for version in load_versions(fleet.version, fleet.bindings)]
    for identity in fleet.identities:
        try:
            station = Station(
                fleet.url,
                identity,
                *answers,
                password=fleet.password,
                tls=fleet.tls,
                backoff=QUICK_BACKOFF if scenario.stays else None,
                middleware=[report.time],
                observer=observer,
                limits=Limits(call_timeout=fleet.timeout, handshake_timeout=fleet.timeout),
            )
        except ValueError as error:
            raise UsageError(str(error)) from None
        chargers[identity] = Charger(station, scenario, partial(report.fail, identity))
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
