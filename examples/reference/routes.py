"""The operator's REST routes."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Body, HTTPException, Path, Query
from pydantic import BaseModel, Field, SecretStr, field_validator

from ocppj import Connection, Csms, InvalidCommand, InvalidPayload, NotConnected, Tolerance, bridge, security, v16, v21

from . import reports, stations
from .database import Database

LAST_ID = 2**63 - 1
Identity = Annotated[str, Path(pattern=r"^[^\x00-\x1f\x7f:/]{1,48}$")]
IdTag = Annotated[str, Path(max_length=255)]
Limit = Annotated[int, Query(ge=1, le=100)]


class Registration(BaseModel, extra="forbid"):
    password: SecretStr = Field(min_length=16, max_length=64)
    tolerances: list[str] = []
    time_zone: ZoneInfo = ZoneInfo("UTC")

    @field_validator("password")
    @classmethod
    def is_printable(cls, password: SecretStr) -> SecretStr:
        if not password.get_secret_value().isprintable():
            raise ValueError("a password is printable text")
        return password

    @field_validator("tolerances")
    @classmethod
    def are_known(cls, names: list[str]) -> list[str]:
        if not set(names) <= set(Tolerance.__members__):
            raise ValueError(f"the tolerances are {', '.join(Tolerance.__members__)}")
        return names


class Start(BaseModel, extra="forbid"):
    id_tag: str = Field(min_length=1, max_length=36)
    evse: int = Field(ge=1, lt=len(stations.EVSES))


@contextmanager
def operators_input() -> Iterator[None]:
    """In here a fault is the operator's. An `InvalidPayload` from a call is the station's."""
    try:
        yield
    except (InvalidCommand, InvalidPayload) as error:
        raise HTTPException(422, str(error)) from error


def create_routes(database: Database, csms: Csms) -> APIRouter:
    routes = APIRouter(prefix="/api")

    def connection_of(identity: str) -> Connection:
        if identity not in csms.connections:
            raise NotConnected(f"{identity!r} is not connected")
        return csms.connections[identity]

    @routes.get("/stations")
    async def list_stations(after: str = "", limit: Limit = 100) -> list[dict[str, object]]:
        return await database.run(reports.stations, after, limit)

    @routes.put("/stations/{identity}", status_code=204)
    async def register_station(identity: Identity, terms: Registration) -> None:
        tolerance = Tolerance.NONE
        for name in terms.tolerances:
            tolerance |= Tolerance[name]
        password_hash = await security.hash_password(terms.password.get_secret_value())
        await database.run(stations.register, identity, password_hash, tolerance, terms.time_zone.key)
        if connection := csms.connections.get(identity):
            connection.close()  # it was let in on the old terms

    @routes.put("/tags/{id_tag}", status_code=204)
    async def allow_tag(id_tag: IdTag) -> None:
        await database.run(stations.allow_tag, id_tag)

    @routes.delete("/tags/{id_tag}", status_code=204)
    async def remove_tag(id_tag: IdTag) -> None:
        await database.run(stations.remove_tag, id_tag)

    # Any: plain JSON, which the station's version validates.
    @routes.post("/stations/{identity}/commands/{action}")
    async def command(identity: Identity, action: str, payload: Annotated[dict[str, Any], Body()]) -> dict[str, Any]:
        connection = connection_of(identity)
        with operators_input():
            request = connection.version.command(action, payload)
        return (await connection.call(request)).to_dict()

    @routes.post("/stations/{identity}/start")
    async def start(identity: Identity, wish: Start) -> dict[str, Any]:
        if connection_of(identity).version is v16.VERSION:
            with operators_input():  # a tag has at most 20 characters in 1.6
                old = v16.RemoteStartTransactionRequest.from_dict({"idTag": wish.id_tag, "connectorId": wish.evse})
            return (await csms.call(identity, old)).to_dict()
        token = v21.IdToken(id_token=wish.id_tag, type="Central")
        number = secrets.randbits(31)
        new = v21.RequestStartTransactionRequest(id_token=token, evse_id=wish.evse, remote_start_id=number)
        return (await bridge.call(csms, identity, new)).to_dict()

    @routes.get("/transactions")
    async def list_transactions(
        before: Annotated[int, Query(ge=1, le=LAST_ID)] = LAST_ID, limit: Limit = 20
    ) -> list[dict[str, object]]:
        return await database.run(reports.transactions, before, limit)

    @routes.post("/transactions/{number}/stop")
    async def stop(number: Annotated[int, Path(ge=1, le=LAST_ID)]) -> dict[str, Any]:
        """This only asks. The transaction is stopped when the station reports that it is."""
        row = await database.run(reports.find_transaction, number)
        if row is None or row["stopped_at"] is not None:
            raise HTTPException(404, "there is no such running transaction")
        if row["origin"] == "StartTransaction":
            return (await csms.call(row["station"], v16.RemoteStopTransactionRequest(transaction_id=number))).to_dict()
        payload = {"transactionId": row["key"]}  # the station's own id, which a tolerance may have let through
        request = v21.RequestStopTransactionRequest.from_dict(payload, tolerance=Tolerance.LONG_STRINGS)
        return (await bridge.call(csms, row["station"], request)).to_dict()

    return routes
