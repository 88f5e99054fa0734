"""`ocppj serve`."""

import logging
import signal
import ssl
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import anyio
from anyio.abc import TaskGroup, TaskStatus

from ocppj.cli import UsageError
from ocppj.cli.accepting import accepting
from ocppj.cli.bindings import load_versions
from ocppj.cli.terminal import say
from ocppj.cli.traffic import Traffic, show_deviations
from ocppj.model.tolerance import Tolerance
from ocppj.roles.admission import Admission, Handshake
from ocppj.roles.controller import LocalController
from ocppj.roles.csms import Csms
from ocppj.roles.tasks import task_group
from ocppj.security import server_tls


def development_csms(bindings: str | None) -> Csms:
    versions = load_versions(None, bindings)

    async def admit(handshake: Handshake) -> Admission:
        return Admission(fallback_version=versions[-1])

    # `show_deviations` says the same in more detail.
    logging.getLogger("ocppj").addFilter(lambda record: "tolerated" not in str(record.msg))
    handlers = [accepting(version, "csms") for version in versions]
    return Csms(
        *handlers, authenticate=admit, tolerance=Tolerance.ALL, observer=Traffic("csms"), middleware=[show_deviations]
    )


def load(target: str) -> Csms | LocalController:
    """An error inside the user's module keeps its traceback, which they need."""
    module_name, _, name = target.partition(":")
    if not name or not all(part.isidentifier() for part in module_name.split(".")):
        raise UsageError(f"expected MODULE:NAME, such as app:csms, and got {target!r}")
    sys.path.insert(0, str(Path.cwd()))
    try:
        found = getattr(import_module(module_name), name, None)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise UsageError(f"there is no module {module_name!r} here") from None
    if not isinstance(found, Csms | LocalController):
        raise UsageError(f"{module_name} has no Csms or LocalController named {name!r}")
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


async def run(server: Csms | LocalController, host: str, port: int, tls: ssl.SSLContext | None) -> None:
    async with task_group() as tasks:
        try:
            port = await tasks.start(partial(server.serve, host, port, tls=tls))
        except OSError as error:
            raise UsageError(f"cannot listen on {host}, port {port}: {error.strerror or error}") from None
        address = f"{'wss' if tls else 'ws'}://{f'[{host}]' if ':' in host else host}:{port}"
        await tasks.start(_stop_on_signal, server, tasks)
        say(f"Listening at {address}/<identity>. Ctrl-C stops.", "green")
        sys.stdout.flush()
        await anyio.sleep_forever()


async def _stop_on_signal(server: Csms | LocalController, tasks: TaskGroup, task_status: TaskStatus[None]) -> None:
    async def shut_down() -> None:
        await server.shutdown()
        tasks.cancel_scope.cancel()

    if sys.platform == "win32":  # it has no signal receiver, and Ctrl-C cancels
        task_status.started()
        return
    with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        task_status.started()
        await anext(signals)
        tasks.start_soon(shut_down)
        await anext(signals)  # a second signal does not wait for handlers
        tasks.cancel_scope.cancel()
