"""The commands and their options. Each command imports its own work, so that `--help` is quick."""

import json
import logging
import math
import os
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal, TypeAlias, TypeVar

import anyio
import typer
from typer import Argument, Option

from ocppj.cli import CANNOT_RUN, FAULTS_FOUND, UsageError, require, version_line
from ocppj.cli.bindings import handled_by, load_packages, load_versions
from ocppj.cli.terminal import say
from ocppj.model.base import Model
from ocppj.model.errors import did_you_mean, quote
from ocppj.model.version import Version

T = TypeVar("T")
VersionName: TypeAlias = Literal["1.6", "2.0.1", "2.1"]
Bindings: TypeAlias = Annotated[
    str | None, Option(help="Generated bindings of your own: their folder, or their module.", metavar="PACKAGE")
]


def pem(text: str) -> object:
    return Option(help=text, exists=True, dir_okay=False, metavar="PEM")


@contextmanager
def plain_errors(*kinds: type[Exception]) -> Iterator[None]:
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


def run_async(work: Callable[[], Awaitable[T]], *, has_prompt: bool = False) -> T:
    """uvloop makes a terminal that it reads non-blocking, after which a long `print` fails."""
    if sys.stdin is None:  # descriptor 0 is closed, and uvloop aborts on closing one of its own with that number
        os.open(os.devnull, os.O_RDONLY)
    return anyio.run(work, backend_options={"use_uvloop": not has_prompt and find_spec("uvloop") is not None})


app = typer.Typer(
    help="Typed OCPP-J. Exit codes: 0 for success, 1 if faults were found, 2 if the command could not run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # the boxed help gives flags a value, `<bool>`, and cuts long names short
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
    """Run a charging transaction in each version. The station and the CSMS talk on a loopback port."""
    from ocppj.cli import demo

    logging.getLogger("ocppj").setLevel(logging.ERROR)  # the one refusal is shown with the traffic
    with plain_errors():
        run_async(demo.run)


@contextmanager
def _generator() -> Iterator[None]:
    require("codegen", "datamodel_code_generator", "jinja2", "ruff")
    from ocppj.codegen.documents import GeneratorError

    with plain_errors(GeneratorError):
        yield


@app.command()
def generate(
    schemas: Annotated[
        Path | None, Option(help="Import the schemas in this folder, zip or file.", metavar="DIR_OR_ZIP")
    ] = None,
    output: Annotated[
        Path | None, Option(help="Write the packages here, and not into the ocppj checkout.", metavar="DIR")
    ] = None,
    version: Annotated[
        VersionName | None, Option(help="Generate only this version, and take it for schemas that name none.")
    ] = None,
    check: Annotated[bool, Option("--check", help="Write nothing. Exit with 1 if anything would change.")] = False,
    force: Annotated[bool, Option("--force", help="Put the stock bindings in the place of others.")] = False,
) -> None:
    """Generate models, enums and handler protocols. The table tool.ocppj of pyproject.toml has the defaults."""
    with _generator():
        from ocppj.codegen import settings
        from ocppj.codegen.generate import plan

        found = settings.find(Path.cwd())
        found = replace(found, schemas=[schemas] if schemas else found.schemas, output=output or found.output)
        planned = plan(found, only=version)
        if planned.objection and not (check or force):
            raise UsageError(planned.objection)
        if not check:
            planned.changes.apply()
    for catalog in planned.catalogs:
        vendors = planned.vendors[catalog.version]
        say(
            f"OCPP {catalog.version}: {len(catalog.actions)} actions"
            + f"; vendors: {', '.join(vendors)}" * bool(vendors)
        )
        if left_out := planned.left_out[catalog.version]:
            say(f"  left out, for want of schemas: {', '.join(left_out)}", "yellow")
    paths = planned.changes.paths
    if check and paths:
        if planned.objection:
            say(f"{planned.objection}.", "yellow")
        for path in paths:
            say(f"out of date: {path}", "red")
        raise typer.Exit(FAULTS_FOUND)
    say(f"Files changed: {len(paths)}." if paths else "Up to date.", "green")


@app.command()
def stubs(
    actions: Annotated[
        list[str] | None, Argument(help="Actions or vendors. By default, all that the role handles.", metavar="ACTION")
    ] = None,
    version: Annotated[VersionName | None, Option(help="By default, each that your own bindings have.")] = None,
    role: Annotated[Literal["csms", "station"], Option(help="The side that the handlers run on.")] = "csms",
    missing: Annotated[
        str | None,
        Option(help="Only what this Csms or Station lacks, for its role and bindings.", metavar="MODULE:NAME"),
    ] = None,
    bindings: Bindings = None,
    output: Annotated[Path | None, Option("--output", "-o", help="Write to this file, not to standard output.")] = None,
    force: Annotated[bool, Option("--force", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Write a handler class to fill in. In a project with tool.ocppj, it is for that project's bindings."""
    with _generator():
        from ocppj.codegen import settings
        from ocppj.codegen.stubs import stubs

        if missing:
            role, packages, handled = handled_by(missing, version)
        else:
            if bindings is None and (configured := settings.find(Path.cwd()).output):
                bindings = str(configured)
            if bindings is None and version is None:
                raise UsageError("say which version with --version")
            packages, handled = load_packages(version, bindings), set()
        source = stubs(sorted(packages, key=lambda each: each.VERSION.name), role, actions or (), handled)
        if source is None:
            say("There is no action left to handle.", "green", err=True)
            return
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
def diff(
    old: Annotated[str, Argument(help="A stock version such as 2.0.1, a folder, a zip or a file.", metavar="OLD")],
    new: Annotated[str, Argument(help="The same.", metavar="NEW")],
    version: Annotated[
        VersionName | None, Option(help="The version of vendors, and of schemas that name none.")
    ] = None,
    breaking: Annotated[
        bool, Option("--breaking", help="Only what invalidates a message or changes a Python name or type.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
    as_markdown: Annotated[bool, Option("--markdown", help="Print a table, for a pull request.")] = False,
) -> None:
    """List what changed between two sets of schemas. Exit with 1 if anything did."""
    with _generator():
        from ocppj.codegen import diff, settings

        if as_json and as_markdown:
            raise UsageError("choose one of --json and --markdown")
        versions = [version] if version else settings.find(Path.cwd()).versions
        reports = diff.reports(old, new, only_breaking=breaking, versions=versions)
        if as_json:
            print(diff.as_json(reports))
        elif as_markdown:
            print(*diff.as_markdown(reports), sep="\n")
        else:
            for line, colour in diff.as_text(reports):
                say(line, colour)
    if any(report.changes for report in reports):
        raise typer.Exit(FAULTS_FOUND)


@app.command()
def check(
    files: Annotated[
        list[Path] | None, Argument(help="Logs of frames. By default, standard input.", metavar="FILE")
    ] = None,
    version: Annotated[
        VersionName | None, Option(help="Check every frame as this version. By default, it is inferred.")
    ] = None,
    tolerate: Annotated[
        str, Option(help="Tolerances to allow, such as TIMESTAMPS,LONG_STRINGS.", metavar="NAMES")
    ] = "NONE",
    encoding: Annotated[str | None, Option(help="Such as cp1252. UTF-8, -16 and -32 are recognised.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
    bindings: Bindings = None,
    rules: Annotated[bool, Option("--rules", help="Also report what breaks a rule of the standard's text.")] = False,
) -> None:
    """Validate a log, and name the tolerances that would accept it."""
    from ocppj.cli import check

    with plain_errors():
        if not check.run(files or [Path("-")], version, bindings, tolerate, encoding, as_json, rules):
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
    """Run a development CSMS, or your own. The development CSMS shows its traffic and sends your commands."""
    from ocppj.cli import serve
    from ocppj.cli.console.script import mode_for
    from ocppj.cli.traffic import recording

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


@app.command()
def simulate(
    url: Annotated[str, Argument(help="The CSMS's endpoint, without the identity.", metavar="URL")],
    version: Annotated[VersionName | None, Option(help="By default all are offered, newest first.")] = None,
    stations: Annotated[int, Option(help="How many, all at once.", min=1, max=10_000)] = 1,
    identity: Annotated[str, Option(help="Several stations get -1, -2, ... appended.")] = "SIM",
    id_tag: Annotated[str, Option(help="The driver's token.")] = "04A2B3C4",
    meter_values: Annotated[int, Option(help="Readings in the played transaction.", min=0, max=100_000)] = 3,
    interval: Annotated[float, Option(help="Seconds between readings.", min=0, max=86_400)] = 0,
    stay: Annotated[bool, Option("--stay", help="Remain connected after the transaction.")] = False,
    idle: Annotated[bool, Option("--idle", help="Stay, and start a transaction only when told to.")] = False,
    timeout: Annotated[float, Option(help="Seconds for each call.", min=0.001, max=3600)] = 30,
    password: Annotated[str | None, Option(help="For Basic auth.", envvar="OCPPJ_PASSWORD")] = None,
    hex_key: Annotated[bool, Option("--hex-key", help="The password is a 1.6 AuthorizationKey in hex.")] = False,
    ca: Annotated[Path | None, pem("Trust this CA, and not the system's.")] = None,
    certificate: Annotated[Path | None, pem("A client certificate.")] = None,
    key: Annotated[Path | None, pem("Its private key, if that is a separate file.")] = None,
    verbose: Annotated[bool, Option("--verbose", "-v", help="Show the traffic, with secrets hidden.")] = False,
    record: Annotated[
        Path | None, Option(help="Append every frame as JSON Lines, with secrets hidden.", metavar="FILE")
    ] = None,
    bindings: Bindings = None,
) -> None:
    """Simulate chargers against a CSMS. Each plays a transaction, and a report gives the errors and the latency."""
    from ocppj.cli import simulator
    from ocppj.cli.simulator.state import Scenario

    logging.getLogger("ocppj").setLevel(logging.ERROR)  # the report has the failures
    with plain_errors():
        fleet = simulator.Fleet(
            url,
            [identity] if stations == 1 else [f"{identity}-{number}" for number in range(1, stations + 1)],
            version,
            bindings,
            simulator.secret(password, hex_key),
            simulator.tls_context(ca, certificate, key),
            verbose,
            record,
        )
        scenario = Scenario(id_tag, meter_values, interval, stays=stay or idle, is_idle=idle, timeout=timeout)
        if not run_async(lambda: simulator.run(fleet, scenario)):
            raise typer.Exit(FAULTS_FOUND)


@app.command()
def sample(
    version: Annotated[VersionName, Argument(help="The version of OCPP.", metavar="VERSION")],
    action: Annotated[str, Argument(help="Such as BootNotification.", metavar="ACTION")],
    full: Annotated[bool, Option("--full", help="Include every optional field.")] = False,
    response: Annotated[bool, Option("--response", help="Print the response, and not the request.")] = False,
    bindings: Bindings = None,
) -> None:
    """Print the smallest valid payload of a message as JSON."""
    from ocppj.testing.samples import NoSample, full_sample, sample

    with plain_errors(NoSample):
        model = _model(load_versions(version, bindings)[0], action, response)
        print(json.dumps((full_sample(model) if full else sample(model)).to_dict(), indent=2))


def _model(version: Version, name: str, is_response: bool) -> type[Model]:
    """`name` is that of an action, or of the class of its request or response."""
    action = version.actions.get(name) or version.actions.get(name.removesuffix("Request"))
    if action is None and (action := version.actions.get(name.removesuffix("Response"))):
        is_response = True
    if action is None:
        raise UsageError(f"OCPP {version.name} has no action {quote(name)}{did_you_mean(name, version.actions)}")
    if not is_response:
        return action.request
    if action.response is None:
        raise UsageError(f"{action.name} is never answered, so it has no response")
    return action.response
