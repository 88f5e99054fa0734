"""The commands that stand in for a charger, or for one of its messages."""

import logging
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ocppj.cli import FAULTS_FOUND
from ocppj.cli.options import Bindings, VersionName, pem, plain_errors, run_async


def add_to(app: typer.Typer) -> None:
    app.command()(simulate)
    app.command()(sample)


def sample(
    version: Annotated[VersionName, Argument(help="The version of OCPP.", metavar="VERSION")],
    action: Annotated[str, Argument(help="Such as BootNotification.", metavar="ACTION")],
    full: Annotated[bool, Option("--full", help="Include every optional field.")] = False,
    response: Annotated[bool, Option("--response", help="Print the response, and not the request.")] = False,
    bindings: Bindings = None,
) -> None:
    """Print the smallest valid payload of a message as JSON."""
    from ocppj.cli import sample

    with plain_errors():
        sample.run(version, action, bindings, is_full=full, is_response=response)


def simulate(
    url: Annotated[str, Argument(help="The CSMS's endpoint, without the identity.", metavar="URL")],
    version: Annotated[VersionName | None, Option(help="By default all are offered, newest first.")] = None,
    stations: Annotated[int, Option(help="How many, all at once.", min=1, max=10_000)] = 1,
    identity: Annotated[str, Option(help="Several stations get -1, -2, ... appended.")] = "SIM",
    id_tag: Annotated[str, Option(help="The driver's token.")] = "04A2B3C4",
    meter_values: Annotated[int, Option(help="Readings in each transaction.", min=0, max=100_000)] = 3,
    interval: Annotated[float, Option(help="Seconds between readings.", min=0, max=86_400)] = 0,
    stay: Annotated[bool, Option("--stay", help="Then remain connected, and send heartbeats.")] = False,
    idle: Annotated[bool, Option("--idle", help="Stay, and start a transaction only when told to.")] = False,
    timeout: Annotated[float, Option(help="Seconds for each call.", min=0.001, max=3600)] = 30,
    password: Annotated[str | None, Option(help="For Basic auth.", envvar="OCPPJ_PASSWORD")] = None,
    hex_key: Annotated[bool, Option("--hex-key", help="The password is a 1.6 AuthorizationKey in hex.")] = False,
    ca: Annotated[Path | None, pem("Trust this CA, and not the system's.")] = None,
    certificate: Annotated[Path | None, pem("A client certificate.")] = None,
    key: Annotated[Path | None, pem("Its private key, if that is a separate file.")] = None,
    verbose: Annotated[bool, Option("--verbose", "-v", help="Show the traffic.")] = False,
    record: Annotated[Path | None, Option(help="Append every frame to this file.", metavar="FILE")] = None,
    bindings: Bindings = None,
) -> None:
    """Play stations through a transaction against a CSMS, and report errors and latency."""
    from ocppj.cli import simulate
    from ocppj.cli.simulator.state import Scenario

    logging.getLogger("ocppj").setLevel(logging.ERROR)  # the report has the failures
    with plain_errors():
        fleet = simulate.Fleet(
            url,
            [identity] if stations == 1 else [f"{identity}-{number}" for number in range(1, stations + 1)],
            version,
            bindings,
            simulate.secret(password, hex_key),
            simulate.tls_context(ca, certificate, key),
            timeout,
            verbose,
            record,
        )
        scenario = Scenario(id_tag, meter_values, interval, stays=stay or idle, is_idle=idle)
        if not run_async(lambda: simulate.run(fleet, scenario)):
            raise typer.Exit(FAULTS_FOUND)
