"""`ocppj demo`."""

from types import SimpleNamespace

import anyio

from ocppj.cli.bindings import load_versions
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.commands import handlers
from ocppj.cli.simulator.state import Scenario
from ocppj.cli.terminal import say
from ocppj.cli.traffic import Traffic
from ocppj.model.errors import OcppError
from ocppj.model.version import Version
from ocppj.roles.admission import allow_anyone
from ocppj.roles.csms import Csms
from ocppj.roles.station import Station, dial
from ocppj.session.hooks import Middleware
from ocppj.session.limits import Limits
from ocppj.session.tasks import task_group
from ocppj.testing import accepting
from ocppj.transports.handshake import Destination, Pings

IDENTITY = "CP1"
CUSTOM_DATA = {"vendorId": "com.example.meter", "cableTemperature": 31}
SCENARIO = Scenario("04A2B3C4", readings=2, custom_data=CUSTOM_DATA, is_idle=True)
REMOTE_START_ID = 7


async def run() -> None:
    versions = load_versions()[::-1]
    csms = Csms(*(accepting(each, "csms") for each in versions), authenticate=allow_anyone, observer=Traffic("csms"))
    async with task_group() as tasks:
        url = f"ws://127.0.0.1:{await tasks.start(csms.serve, '127.0.0.1', 0)}/ocpp"
        say(f"A CSMS listens at {url}. Lines with -> come from the station, and lines with <- go to it.")
        for version in versions:
            say()
            say(f"OCPP {version.name}", "green")
            await _transaction(csms, url, version)
            await _unknown_property(url, version)
        await csms.shutdown()


async def _transaction(csms: Csms, url: str, version: Version) -> None:
    if version.name == "1.6":
        start = version.command("RemoteStartTransaction", {"idTag": SCENARIO.id_tag})
    else:
        token = {"idToken": SCENARIO.id_tag, "type": "ISO14443"}
        start = version.command("RequestStartTransaction", {"idToken": token, "remoteStartId": REMOTE_START_ID})
    chargers: dict[str, Charger] = {}

    def station(url: str, middleware: Middleware) -> Station:
        return Station(url, IDENTITY, handlers(version, chargers), middleware=[middleware])

    charger = chargers[IDENTITY] = Charger(url, station, SCENARIO, _fail)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(charger.run)
        await charger.state.until(lambda: charger.state.is_registered, 30)
        await csms.call(IDENTITY, start)


def _fail(error: OcppError, action: str | None) -> None:
    raise error


async def _unknown_property(url: str, version: Version) -> None:
    """A `Station` cannot be made to send this, so it goes over a bare socket."""
    destination = Destination(f"{url}/{IDENTITY}", [version.subprotocol], {}, None, False, Limits(), Pings(0, 1))
    async with dial(destination) as (socket, _):
        await socket.send('[2,"odd","Heartbeat",{"uptime":42}]')
        with anyio.fail_after(10):
            await socket.feed(SimpleNamespace(receive=lambda _: socket.close))  # the reply is all that it waits for
