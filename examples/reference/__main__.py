"""A CSMS for OCPP 1.6, 2.0.1 and 2.1. Stations connect to one port, and operators to another."""

import argparse
import logging
import secrets
import signal
import socket
import sqlite3
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import anyio
import uvicorn

from ocppj import security

from .csms import create_csms
from .database import Database
from .web import create_app

TLS_FILES = ("certificate", "key", "second_certificate", "second_key", "client_ca")


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--data", type=Path, default="csms-data", help="the folder for the database and the token")
    parser.add_argument("--host", default="127.0.0.1", help="the address for stations")
    parser.add_argument("--port", type=int, default=9000, help="the port for stations")
    parser.add_argument("--certificate", help="a PEM file, which turns on TLS for stations")
    parser.add_argument("--key", help="the certificate's private key, if that is a separate file")
    parser.add_argument("--second-certificate", help="an RSA one beside an EC one, so that every station can connect")
    parser.add_argument("--second-key", help="its private key, if that is a separate file")
    parser.add_argument("--client-ca", help="a PEM file of the CAs that issue the stations' own certificates")
    parser.add_argument("--operator-host", default="127.0.0.1", help="the address for operators")
    parser.add_argument("--operator-port", type=int, default=8000, help="the port for operators")
    options = parser.parse_args()
    for name in TLS_FILES:
        if (file := vars(options)[name]) and not options.certificate:
            parser.error(f"--{name.replace('_', '-')} needs --certificate")
        if file and not Path(file).is_file():
            parser.error(f"there is no file {file}")
    return options


def prepare_data(folder: Path) -> str:
    """Make the folder and the operator's token on the first start, and return the token."""
    if not folder.exists():
        folder.mkdir(mode=0o700, parents=True)
        (folder / ".gitignore").write_text("*\n")
    file = folder / "token"
    if not file.exists():
        file.touch(mode=0o600)
        file.write_text(secrets.token_urlsafe(32))
    token = file.read_text().strip()
    if len(token) < 16:
        sys.exit(f"The token in {file} needs at least 16 characters. Delete the file to get a new one.")
    return token


async def serve(options: argparse.Namespace, token: str) -> None:
    # A station's registration says whether it must show a certificate, so TLS does not ask that of all.
    files = {name: vars(options)[name] for name in TLS_FILES}
    is_optional = bool(options.client_ca)
    tls = security.server_tls(**files, client_certificate_optional=is_optional) if options.certificate else None
    # The port comes first, so that a second start fails before it marks the first one's stations as offline.
    with (
        socket.create_server((options.operator_host, options.operator_port)) as listener,
        closing(Database(options.data / "csms.db")) as database,
    ):
        csms = await create_csms(database)
        app = create_app(database, csms, token)
        config = uvicorn.Config(
            app, ws="none", log_level="warning", limit_concurrency=1000, timeout_graceful_shutdown=5
        )
        async with anyio.create_task_group() as tasks:
            port = await tasks.start(partial(csms.serve, options.host, options.port, tls=tls))
            operators = uvicorn.Server(config)
            # uvicorn raises the signal again when it has stopped. By default that would skip the shutdown below.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, operators.handle_exit)
            print(f"Stations:  {'wss' if tls else 'ws'}://{options.host}:{port}/ocpp/<identity>")
            print(f"Operators: http://{options.operator_host}:{listener.getsockname()[1]}")
            print(f"The operator's token is in {options.data / 'token'}", flush=True)
            await operators.serve([listener])
            await csms.shutdown()


def main() -> None:
    options = read_options()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        anyio.run(serve, options, prepare_data(options.data))
    except* (OSError, OverflowError, ValueError, sqlite3.DatabaseError) as errors:
        print(f"The CSMS cannot run: {errors.exceptions[0]}", file=sys.stderr)
        sys.exit(1)


if __name__ == "__main__":
    main()
