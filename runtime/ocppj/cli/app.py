"""Commands and their options. Each command imports its own work, so that `--help` is quick."""

import logging
import os
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal, TypeAlias, TypeVar

import anyio
import typer
from typer import Argument, Option

from ocppj.cli import CANNOT_RUN, FAULTS_FOUND, UsageError, require
from ocppj.cli.terminal import say

T = TypeVar("T")
VersionName: TypeAlias = Literal["1.6", "2.0.1", "2.1"]

app = typer.Typer(
    help="Typed OCPP-J. Exit codes: 0 for success, 1 if faults were found, 2 if the command could not run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _pem(text: str) -> object:
    return Option(help=text, exists=True, dir_okay=False, metavar="PEM")


@contextmanager
def _plain_errors(*kinds: type[Exception]) -> Iterator[None]:
    expected: tuple[type[Exception], ...] = (UsageError, OSError, *kinds)
    try:
        yield
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(FAULTS_FOUND) from None
    except expected as error:
        for line in f"ocppj: {error}".split("\n"):
            say(line, "red", err=True)
        raise typer.Exit(CANNOT_RUN) from None


def _run(work: Callable[[], Awaitable[T]]) -> T:
    return anyio.run(work, backend_options={"use_uvloop": find_spec("uvloop") is not None})


@app.command()
def demo() -> None:
    """Run a charging transaction in each version, between a station and a CSMS on a loopback port."""
    from ocppj.cli import demo

    logging.getLogger("ocppj").setLevel(logging.ERROR)  # the one refusal is shown with the traffic
    with _plain_errors():
        _run(demo.run)


@app.command()
def generate(
    schemas: Annotated[
        Path | None, Option(help="Import the published schemas in this folder or zip.", metavar="DIR_OR_ZIP")
    ] = None,
    output: Annotated[
        Path | None, Option(help="Write the packages here, and not into the ocppj checkout.", metavar="DIR")
    ] = None,
    check: Annotated[bool, Option("--check", help="Write nothing. Exit with 1 if anything would change.")] = False,
) -> None:
    """Generate models, enums and handler protocols from the schemas."""
    require("codegen", "datamodel_code_generator", "jinja2", "ruff")
    from ocppj.codegen.documents import GeneratorError
    from ocppj.codegen.generate import plan

    with _plain_errors(GeneratorError):
        planned = plan(schemas, output)
        if not check:
            planned.changes.apply()
    for catalog in planned.catalogs:
        say(f"OCPP {catalog.version}: {len(catalog.actions)} actions")
        if left_out := planned.left_out[catalog.version]:
            say(f"  left out, for want of schemas: {', '.join(left_out)}", "yellow")
    paths = planned.changes.paths
    if check and paths:
        for path in paths:
            say(f"out of date: {path}", "red")
        raise typer.Exit(FAULTS_FOUND)
    say(f"Files changed: {len(paths)}." if paths else "Up to date.", "green")


@app.command()
def stubs(
    version: Annotated[VersionName, Option(help="The OCPP version.")],
    role: Annotated[Literal["csms", "station"], Option(help="The side that the handlers run on.")],
    actions: Annotated[
        list[str] | None, Argument(help="By default, all that the role handles.", metavar="ACTION")
    ] = None,
    output: Annotated[Path | None, Option("--output", "-o", help="Write to this file, not to standard output.")] = None,
    force: Annotated[bool, Option("--force", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Write a handler class to fill in."""
    require("codegen", "datamodel_code_generator", "jinja2", "ruff")
    from ocppj.codegen.documents import GeneratorError
    from ocppj.codegen.stubs import stubs

    with _plain_errors(GeneratorError):
        source = stubs(version, role, actions or ())
        if output is None:
            sys.stdout.write(source)
            return
        try:
            with output.open("w" if force else "x", encoding="utf-8") as file:
                file.write(source)
        except FileExistsError:
            raise UsageError(f"{output} exists; --force overwrites it") from None
    say(f"Wrote {output}.", "green")


@app.command()
def check(
    files: Annotated[
        list[Path] | None, Argument(help="Logs of frames. By default, standard input.", metavar="FILE")
    ] = None,
    version: Annotated[VersionName | None, Option(help="By default, inferred from each file.")] = None,
    tolerate: Annotated[
        str, Option(help="Tolerances to allow, such as TIMESTAMPS,LONG_STRINGS.", metavar="NAMES")
    ] = "NONE",
    encoding: Annotated[str | None, Option(help="Such as cp1252. UTF-8, -16 and -32 are recognised.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
) -> None:
    """Validate captured traffic, and name the tolerances that would accept it."""
    from ocppj.cli import check

    with _plain_errors():
        if not check.run(files or [Path("-")], version, tolerate, encoding, as_json):
            raise typer.Exit(FAULTS_FOUND)


@app.command()
def serve(
    target: Annotated[
        str | None, Argument(help="Your own Csms. By default, one that accepts anything.", metavar="MODULE:NAME")
    ] = None,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="0 picks a free port.", min=0, max=65535)] = 9000,
    certificate: Annotated[Path | None, _pem("Serve TLS with this certificate.")] = None,
    key: Annotated[Path | None, _pem("Its private key, if that is a separate file.")] = None,
    client_ca: Annotated[Path | None, _pem("Require client certificates from this CA.")] = None,
    optional_client_certificate: Annotated[
        bool, Option("--optional-client-certificate", help="With --client-ca, also let in stations that show none.")
    ] = False,
    second_certificate: Annotated[Path | None, _pem("An RSA certificate beside an EC one, or the reverse.")] = None,
    second_key: Annotated[Path | None, _pem("Its private key, if that is a separate file.")] = None,
) -> None:
    """Run a development CSMS that shows its traffic, or run your own."""
    from ocppj.cli import serve

    with _plain_errors():
        tls = serve.tls_context(
            certificate, key, second_certificate, second_key, client_ca, optional_client_certificate
        )
        csms = serve.load(target) if target else serve.development_csms()
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        _run(lambda: serve.run(csms, host, port, tls))


@app.command()
def simulate(
    url: Annotated[str, Argument(help="The CSMS's endpoint, without the identity.", metavar="URL")],
    version: Annotated[VersionName | None, Option(help="By default all are offered, newest first.")] = None,
    stations: Annotated[int, Option(help="How many, all at once.", min=1, max=10_000)] = 1,
    identity: Annotated[str, Option(help="Several stations get -1, -2, ... appended.")] = "SIM",
    id_tag: Annotated[str, Option(help="The driver's token.")] = "04A2B3C4",
    meter_values: Annotated[int, Option(help="Readings in each transaction.", min=0, max=100_000)] = 3,
    interval: Annotated[float, Option(help="Seconds between readings.", min=0, max=86_400)] = 0,
    timeout: Annotated[float, Option(help="Seconds for each call.", min=0.001, max=3600)] = 30,
    password: Annotated[str | None, Option(help="For Basic auth.", envvar="OCPPJ_PASSWORD")] = None,
    hex_key: Annotated[bool, Option("--hex-key", help="The password is a 1.6 AuthorizationKey in hex.")] = False,
    ca: Annotated[Path | None, _pem("Trust this CA, and not the system's.")] = None,
    certificate: Annotated[Path | None, _pem("A client certificate.")] = None,
    key: Annotated[Path | None, _pem("Its private key, if that is a separate file.")] = None,
    verbose: Annotated[bool, Option("--verbose", "-v", help="Show the traffic.")] = False,
) -> None:
    """Play stations through a transaction against a CSMS, and report errors and latency."""
    from ocppj.cli import simulate
    from ocppj.cli.transaction import Plan

    logging.getLogger("ocppj").setLevel(logging.ERROR)  # the report has the failures
    with _plain_errors():
        fleet = simulate.Fleet(
            url,
            [identity] if stations == 1 else [f"{identity}-{number}" for number in range(1, stations + 1)],
            version,
            simulate.secret(password, hex_key),
            simulate.tls_context(ca, certificate, key),
            timeout,
            verbose,
        )
        if not _run(lambda: simulate.run(fleet, Plan(id_tag, meter_values, interval))):
            raise typer.Exit(FAULTS_FOUND)
