"""`ocppj simulate`."""

import math
import ssl
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import anyio

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.cli.terminal import say, table
from ocppj.cli.traffic import Traffic
from ocppj.cli.transaction import Driver, Plan
from ocppj.model.base import Model
from ocppj.model.errors import NotConnected, OcppError
from ocppj.roles.station import Station, StationState
from ocppj.security import client_tls
from ocppj.session.hooks import Call, Proceed
from ocppj.session.limits import Limits

MAX_ERRORS_SHOWN = 10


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


class _Record:
    def __init__(self) -> None:
        self.latencies: defaultdict[str, list[float]] = defaultdict(list)
        self.failed_calls: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()

    async def time(self, call: Call, proceed: Proceed) -> Model | None:
        started = time.perf_counter()
        try:
            return await proceed(call.request)
        except OcppError:
            self.failed_calls[call.action] += 1
            raise
        finally:
            self.latencies[call.action].append(time.perf_counter() - started)


async def run(fleet: Fleet, plan: Plan) -> bool:
    """Whether every station finished its transaction."""
    record, versions = _Record(), load_versions(fleet.version, fleet.bindings)
    try:
        stations = [
            Station(
                fleet.url,
                identity,
                versions=versions,
                password=fleet.password,
                tls=fleet.tls,
                middleware=[record.time],
                observer=Traffic("station") if fleet.verbose else None,
                limits=Limits(call_timeout=fleet.timeout, handshake_timeout=fleet.timeout),
            )
            for identity in fleet.identities
        ]
    except ValueError as error:
        raise UsageError(str(error)) from None
    started = time.perf_counter()
    async with anyio.create_task_group() as tasks:
        for station in stations:
            tasks.start_soon(_play, station, plan, record)
    _report(record, len(stations), time.perf_counter() - started)
    return not record.errors


async def _play(station: Station, plan: Plan, record: _Record) -> None:
    try:
        async with station:
            await station.wait_for(StationState.CONNECTED, StationState.WAITING)
            if station.version is None:
                raise station.last_failure or NotConnected()
            driver = Driver(station, station.version, plan)
            await driver.boot()
            await driver.charge()
    except OcppError as error:
        record.errors[f"{type(error).__name__}: {error}"] += 1


def _report(record: _Record, stations: int, seconds: float) -> None:
    if record.latencies:
        rows = [
            (action, len(times), record.failed_calls[action], *(_percentile(times, share) for share in (0.5, 0.99, 1)))
            for action, times in record.latencies.items()
        ]
        table(("Action", "Calls", "Errors", "Median ms", "p99 ms", "Max ms"), rows)
        say()
    for error, count in record.errors.most_common(MAX_ERRORS_SHOWN):
        say(f"{count} x {error}", "red")
    finished = stations - record.errors.total()
    say(
        f"{finished} of {stations} stations finished a transaction in {seconds:.1f} s.",
        "red" if record.errors else "green",
    )


def _percentile(times: list[float], share: float) -> float:
    return round(1000 * sorted(times)[math.ceil(share * len(times)) - 1], 1)
