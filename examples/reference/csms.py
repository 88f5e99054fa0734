"""The side that stations connect to: who is let in, on which terms, and who is online."""

from contextvars import ContextVar
from zoneinfo import ZoneInfo

from ocppj import (
    Admission,
    Connection,
    Csms,
    Handshake,
    Tolerance,
    Unauthorized,
    UnknownStation,
    bridge,
    security,
    v201,
)

from . import stations
from .database import Database
from .handlers import Handlers2, Handlers16

REVISION = ContextVar[int]("revision")
"""Of the terms that let this connection in. A connection's tasks inherit what `authenticate` sets."""


async def create_csms(database: Database) -> Csms:
    async def are_terms_outdated(identity: str) -> bool:
        station = await database.run(stations.find, identity)
        return station is None or station["revision"] != REVISION.get()

    async def authenticate(handshake: Handshake) -> Admission:
        station = await database.run(stations.find, handshake.identity)
        if station is None:
            raise UnknownStation
        if serial_number := station["serial_number"]:
            security.check_certificate(handshake, organization=station["organization"], serial_number=serial_number)
        else:
            await security.check_password(handshake, station["password_hash"])
        REVISION.set(station["revision"])
        if await are_terms_outdated(handshake.identity):  # a password may have waited for seconds to be checked
            raise Unauthorized("the station's registration has just changed")
        return Admission(tolerance=Tolerance(station["tolerance"]), time_zone=ZoneInfo(station["time_zone"]))

    async def arrived(connection: Connection) -> None:
        # A route that changes the terms closes the connection that it finds. This one may have come just too late.
        if await are_terms_outdated(connection.identity):
            connection.close()
        else:
            await database.run(stations.set_presence, connection.identity, connection.version.name, True)

    async def left(connection: Connection, reason: str) -> None:
        await database.run(stations.set_presence, connection.identity, connection.version.name, False)

    await database.run(stations.set_all_offline)  # a process that was killed has not called `left`
    handlers2 = Handlers2(database)
    return Csms(
        Handlers16(database),
        handlers2,
        bridge.serve_as(v201.VERSION, handlers2),
        authenticate=authenticate,
        on_connect=arrived,
        on_disconnect=left,
    )
