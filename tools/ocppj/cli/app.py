"""Commands and their options. Each command imports its own work, so that `--help` is quick."""

import logging
import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ocppj.cli import FAULTS_FOUND, UsageError, generating, simulating, version_line
from ocppj.cli.options import Bindings, VersionName, pem, plain_errors, run_async

app = typer.Typer(
    help="Typed OCPP-J. Exit codes: 0 for success, 1 if faults were found, 2 if the command could not run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(version_line())
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", help="Print the version of ocppj.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """The options that stand before a command. Each acts through its callback."""


@app.command()
def demo() -> None:
    """Run a charging transaction in each version, between a station and a CSMS on a loopback port."""
    from ocppj.cli import demo

    logging.getLogger("ocppj").setLevel(logging.ERROR)  # the one refusal is shown with the traffic
    with plain_errors():
        run_async(demo.run)


app.command()(generating.generate)
app.command()(generating.stubs)
app.command()(generating.diff)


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
    bindings: Bindings = None,
) -> None:
    """Validate captured traffic, and name the tolerances that would accept it."""
    from ocppj.cli import check

    with plain_errors():
        if not check.run(files or [Path("-")], version, bindings, tolerate, encoding, as_json):
            raise typer.Exit(FAULTS_FOUND)


@app.command()
def serve(
    target: Annotated[
        str | None, Argument(help="Your own Csms. By default, one that accepts anything.", metavar="MODULE:NAME")
    ] = None,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="0 picks a free port.", min=0, max=65535)] = 9000,
    certificate: Annotated[Path | None, pem("Serve TLS with this certificate.")] = None,
    key: Annotated[Path | None, pem("Its private key, if that is a separate file.")] = None,
    client_ca: Annotated[Path | None, pem("Require client certificates from this CA.")] = None,
    optional_client_certificate: Annotated[
        bool, Option("--optional-client-certificate", help="With --client-ca, also let in stations that show none.")
    ] = False,
    second_certificate: Annotated[Path | None, pem("An RSA certificate beside an EC one, or the reverse.")] = None,
    second_key: Annotated[Path | None, pem("Its private key, if that is a separate file.")] = None,
    bindings: Bindings = None,
    console: Annotated[
        bool | None,
        Option(help="Take commands for stations from standard input. On by default, except with MODULE:NAME."),
    ] = None,
    timeout: Annotated[
        float, Option(help="How long a command waits for its reply, and a script for a station.", metavar="SECONDS")
    ] = 60,
    record: Annotated[
        Path | None, Option(help="Append every frame as JSON Lines, with secrets hidden.", metavar="FILE")
    ] = None,
) -> None:
    """Run a development CSMS that shows its traffic and sends your commands, or run your own."""
    from ocppj.cli import serve
    from ocppj.cli.console.stdin import mode_for
    from ocppj.cli.recording import recording

    with plain_errors():
        tls = serve.tls_context(
            certificate, key, second_certificate, second_key, client_ca, optional_client_certificate
        )
        if target and bindings:
            raise UsageError("--bindings is for the development CSMS: your own has its handlers' bindings")
        if not 0 < timeout < math.inf:
            raise UsageError("--timeout must be a positive number of seconds")
        csms = serve.load(target) if target else serve.development_csms(bindings)
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
        mode = mode_for(is_asked=bool(console)) if console or (console is None and not target) else None
        with recording(record, "csms") as recorder:
            serve.watch(csms, recorder, adds_traffic=bool(target and console))
            commands = serve.console_for(csms, mode, timeout) if mode else None
            if not run_async(lambda: serve.run(csms, host, port, tls, commands), has_prompt=mode == "prompt"):
                raise typer.Exit(FAULTS_FOUND)


simulating.add_to(app)
