"""`ocppj serve`."""

import logging
import os
import signal
import ssl
import sys
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import anyio
from anyio.abc import TaskStatus

from ocppj.cli import FAULTS_FOUND, UsageError, require
from ocppj.cli.bindings import load_named, load_settings, load_versions
from ocppj.cli.console.commands import AnyServer, Console, Stations, add_observer, show_stations_violations, versions_of
from ocppj.cli.console.script import InputMode, run_script, stdin_lines
from ocppj.cli.terminal import say
from ocppj.cli.traffic import Traffic, show_deviations
from ocppj.controller import LocalController
from ocppj.model.tolerance import Tolerance
from ocppj.roles.admission import Admission, Handshake
from ocppj.roles.csms import Csms
from ocppj.security import server_tls
from ocppj.session.hooks import Observer
from ocppj.session.tasks import task_group
from ocppj.testing import accepting

UNWIND_SECONDS = 0.5
"""How long cancelled handlers have for their `finally` blocks after a second signal."""

ConsoleRunner: TypeAlias = Callable[[], Awaitable[bool]]
"""A console at work. It returns when it is told to stop the server, with whether all went well."""


def development_csms(bindings: str | None) -> Csms:
    versions = load_versions(None, bindings)

    async def admit(handshake: Handshake) -> Admission:
        return Admission(fallback_version=versions[-1])

    # `show_deviations` says the same in more detail.
    logging.getLogger("ocppj").addFilter(lambda record: "tolerated" not in str(record.msg))
    handlers = [accepting(version, "csms") for version in versions]
    return Csms(
        *handlers,
        authenticate=admit,
        tolerance=Tolerance.ALL,
        observer=Traffic("csms"),
        middleware=[show_deviations, show_stations_violations],
    )


def load(target: str) -> AnyServer:
    found = load_named(target)
    if not isinstance(found, Csms | LocalController):
        raise UsageError("{} has no Csms or LocalController named {!r}".format(*target.split(":", 1)))
    return found


def tls_context(
    certificate: Path | None,
    key: Path | None,
    second_certificate: Path | None,
    second_key: Path | None,
    client_ca: Path | None,
    is_optional: bool,
) -> ssl.SSLContext | None:
    if is_optional and client_ca is None:
        raise UsageError("--optional-client-certificate needs --client-ca")
    if certificate is None:
        if key or client_ca:
            raise UsageError("--key and --client-ca need --certificate")
        if second_certificate or second_key:
            raise UsageError("--second-certificate and --second-key need --certificate")
        return None
    try:
        return server_tls(
            certificate,
            key,
            second_certificate=second_certificate,
            second_key=second_key,
            client_ca=client_ca,
            client_certificate_optional=is_optional,
        )
    except ssl.SSLError as error:
        raise UsageError(f"the certificate, key or CA is not usable PEM: {error}") from None
    except ValueError as error:
        raise UsageError(str(error)) from None


def watch(server: AnyServer, recorder: Observer | None, adds_traffic: bool) -> None:
    observers = [each for each in (Traffic("csms") if adds_traffic else None, recorder) if each is not None]
    for observer in observers:
        add_observer(server, observer)
    if observers:
        for version in versions_of(server):
            load_settings(version)


def console_for(server: AnyServer, mode: InputMode, timeout: float) -> ConsoleRunner:
    console = Console(Stations(server), timeout)
    if mode == "script":
        add_observer(server, console.stations)
        return lambda: run_script(console, stdin_lines())
    require("cli", "prompt_toolkit")
    from ocppj.cli.console.prompt import run_prompt

    return partial(run_prompt, console)


async def run(
    server: AnyServer, host: str, port: int, tls: ssl.SSLContext | None, commands: ConsoleRunner | None
) -> bool:
    """False if a script had a line that failed, and then said `quit`."""
    went_well = True
    async with task_group() as tasks:
        try:
            port = await tasks.start(partial(server.serve, host, port, tls=tls))
        except OSError as error:
            raise UsageError(f"cannot listen on {host}, port {port}: {error.strerror or error}") from None
        address = f"{'wss' if tls else 'ws'}://{f'[{host}]' if ':' in host else host}:{port}"
        stopping = anyio.CancelScope()
        with anyio.CancelScope() as serving:
            await tasks.start(_stop_on_signal, serving, stopping)
            say(f"Listening at {address}/<identity>. Ctrl-C stops.", "green")
            sys.stdout.flush()
            if commands is None:
                await anyio.sleep_forever()
            else:
                went_well = await commands()
        serving.cancel()
        with stopping:
            await server.shutdown()
        if stopping.cancel_called:
            _exit_soon(0 if went_well else FAULTS_FOUND)
    return went_well


def _exit_soon(status: int) -> None:
    """Cancelling is not enough: a server always runs `on_disconnect`, and a handler may be shielded or in a thread."""

    def exit_now() -> None:
        try:
            sys.stdout.flush()
        finally:
            os._exit(status)

    timer = threading.Timer(UNWIND_SECONDS, exit_now)
    timer.daemon = True
    timer.start()


async def _stop_on_signal(
    serving: anyio.CancelScope, stopping: anyio.CancelScope, task_status: TaskStatus[None]
) -> None:
    if sys.platform == "win32":  # it has no signal receiver, and Ctrl-C cancels
        task_status.started()
        return
    with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        task_status.started()
        async for _ in signals:
            if serving.cancel_called:
                stopping.cancel()
            serving.cancel()
