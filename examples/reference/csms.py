"""The side that stations connect to: who is let in, on which terms, and who is online."""

from zoneinfo import ZoneInfo

from ocppj import Admission, Connection, Csms, Handshake, Tolerance, UnknownStation, bridge, security, v201

from . import stations
from .database import Database
from .handlers2 import Handlers2
from .handlers16 import Handlers16


async def create_csms(database: Database) -> Csms:
    async def authenticate(handshake: Handshake) -> Admission:
        station = await database.run(stations.find, handshake.identity)
        if station is None:
            raise UnknownStation
        await security.check_password(handshake, station["password_hash"])
        return Admission(tolerance=Tolerance(station["tolerance"]), time_zone=ZoneInfo(station["time_zone"]))

    async def arrived(connection: Connection) -> None:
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
