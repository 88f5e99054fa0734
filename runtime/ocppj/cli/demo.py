"""`ocppj demo`."""

from typing import cast

import anyio

from ocppj.cli.accepting import accepting
from ocppj.cli.bindings import load_versions
from ocppj.cli.terminal import say
from ocppj.cli.traffic import Traffic
from ocppj.cli.transaction import Driver, Plan, build
from ocppj.model.base import Model
from ocppj.model.version import FromCsms, Version
from ocppj.roles import dialling
from ocppj.roles.admission import allow_anyone
from ocppj.roles.csms import Csms
from ocppj.roles.station import Station
from ocppj.roles.tasks import task_group
from ocppj.session.limits import Limits
from ocppj.transports.opening import Destination, Pings

IDENTITY = "CP1"
PLAN = Plan("04A2B3C4", readings=2, custom_data={"vendorId": "com.example.meter", "cableTemperature": 31})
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
    if "RemoteStartTransaction" in version.actions:
        action, start = "RemoteStartTransaction", build(version, "RemoteStartTransaction", idTag=PLAN.id_tag)
    else:
        action, token = "RequestStartTransaction", {"idToken": PLAN.id_tag, "type": "ISO14443"}
        start = build(version, action, idToken=token, remoteStartId=REMOTE_START_ID)
    async with Station(url, IDENTITY, accepting(version, "station", [action])) as station:
        driver = Driver(station, version, PLAN)
        await driver.boot()
        await csms.call(IDENTITY, cast(FromCsms[object, Model], start))
        await driver.charge(REMOTE_START_ID)


async def _unknown_property(url: str, version: Version) -> None:
    """A `Station` cannot be made to send this, so it goes over a bare socket."""
    destination = Destination(f"{url}/{IDENTITY}", [version.subprotocol], {}, None, False, Limits(), Pings(0, 1))
    async with dialling.dial(destination) as (socket, _):
        await socket.send('[2,"odd","Heartbeat",{"uptime":42}]')
        with anyio.fail_after(10):
            await socket.feed(lambda _: socket.close)  # the reply is all that it waits for
