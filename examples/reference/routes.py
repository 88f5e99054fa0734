"""The operator's REST routes."""

import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from sqlite3 import Row
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Body, HTTPException, Path, Query
from fastapi.responses import StreamingResponse
from pydantic import AwareDatetime, BaseModel, Field, SecretStr, field_validator, model_validator

from ocppj import (
    Connection,
    Csms,
    InvalidCommand,
    InvalidPayload,
    Model,
    NotConnected,
    Tolerance,
    bridge,
    security,
    v16,
    v21,
)
from ocppj.security import redact

from . import ledger, reports, stations
from .database import Database
from .ledger import LAST_ID

EARLIEST, LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(3000, 1, 1, tzinfo=UTC)
Identity = Annotated[str, Path(pattern=r"^[^\x00-\x1f\x7f:/]{1,48}$")]
IdTag = Annotated[str, Path(max_length=255)]
Number = Annotated[int, Path(ge=1, le=LAST_ID)]
Before = Annotated[int, Query(ge=1, le=LAST_ID)]
Limit = Annotated[int, Query(ge=1, le=100)]


class CertificateNames(BaseModel, extra="forbid"):
    """The O and the CN of a station's certificate."""

    organization: str = Field(min_length=1, max_length=64)
    serial_number: str = Field(min_length=1, max_length=64)


class Registration(BaseModel, extra="forbid"):
    password: Annotated[SecretStr, Field(min_length=16, max_length=64)] | None = None
    certificate: CertificateNames | None = None
    tolerances: list[str] = []
    time_zone: ZoneInfo = Field(default_factory=lambda: ZoneInfo("UTC"))

    @model_validator(mode="after")
    def has_one_proof(self) -> Self:
        if (self.password is None) == (self.certificate is None):
            raise ValueError("a station has either a password or a certificate")
        return self

    @field_validator("password")
    @classmethod
    def is_printable(cls, password: SecretStr | None) -> SecretStr | None:
        if password and not password.get_secret_value().isprintable():
            raise ValueError("a password is printable text")
        return password

    @field_validator("tolerances")
    @classmethod
    def are_known(cls, names: list[str]) -> list[str]:
        if not set(names) <= set(Tolerance.__members__):
            raise ValueError(f"the tolerances are {', '.join(Tolerance.__members__)}")
        return names


class TagTerms(BaseModel, extra="forbid"):
    blocked: bool = False
    expires_at: AwareDatetime | None = Field(default=None, ge=EARLIEST, lt=LATEST)


class Start(BaseModel, extra="forbid"):
    id_tag: str = Field(min_length=1, max_length=36)
    evse: int = Field(ge=1, lt=len(stations.EVSES))


@contextmanager
def operators_input() -> Iterator[None]:
    """In here a fault is the operator's. An `InvalidPayload` from a call is the station's."""
    try:
        yield
    except InvalidCommand as error:
        raise HTTPException(422, str(error)) from error
    except InvalidPayload as error:  # its own text names a tolerance, which is advice about chargers
        raise HTTPException(422, "; ".join(map(str, error.faults))) from error


# Any: plain JSON.
def shown(answer: Model) -> dict[str, Any]:
    """A station's answer, without any password in it."""
    return redact(answer.to_dict())


def create_routes(database: Database, csms: Csms) -> APIRouter:
    routes = APIRouter(prefix="/api")

    def connection_of(identity: str) -> Connection:
        if identity not in csms.connections:
            raise NotConnected(f"{identity!r} is not connected")
        return csms.connections[identity]

    def disconnect(identity: str) -> None:
        if connection := csms.connections.get(identity):
            connection.close()

    async def without_stop(number: int) -> Row:
        row = await database.run(ledger.find, number)
        if row["stopped_at"] is not None:
            raise HTTPException(404, "there is no such running transaction")
        return row

    @routes.get("/stations")
    async def list_stations(after: str = "", limit: Limit = 100) -> list[dict[str, object]]:
        return await database.run(reports.stations, after, limit)

    @routes.put("/stations/{identity}", status_code=204)
    async def register_station(identity: Identity, terms: Registration) -> None:
        tolerance = Tolerance.NONE
        for name in terms.tolerances:
            tolerance |= Tolerance[name]
        password_hash = await security.hash_password(terms.password.get_secret_value()) if terms.password else ""
        names = (terms.certificate.organization, terms.certificate.serial_number) if terms.certificate else None
        await database.run(stations.register, identity, password_hash, names, tolerance.value, terms.time_zone.key)
        disconnect(identity)  # it was let in on the old terms

    @routes.delete("/stations/{identity}", status_code=204)
    async def remove_station(identity: Identity) -> None:
        """Its transactions and events stay."""
        await database.run(stations.remove, identity)
        disconnect(identity)

    @routes.get("/tags")
    async def list_tags(after: str = "", limit: Limit = 100) -> list[dict[str, object]]:
        return await database.run(reports.tags, after, limit)

    @routes.get("/tags/{id_tag}/status")
    async def judge_tag(id_tag: IdTag) -> dict[str, str]:
        return {"status": (await database.run(stations.judge, id_tag))[0]}

    @routes.put("/tags/{id_tag}", status_code=204)
    async def allow_tag(id_tag: IdTag, terms: TagTerms | None = None) -> None:
        terms = terms or TagTerms()
        expires_at = terms.expires_at.timestamp() if terms.expires_at else None
        await database.run(stations.put_tag, id_tag, terms.blocked, expires_at)

    @routes.delete("/tags/{id_tag}", status_code=204)
    async def remove_tag(id_tag: IdTag) -> None:
        await database.run(stations.remove_tag, id_tag)

    # Any: plain JSON, which the station's version validates.
    @routes.post("/stations/{identity}/commands/{action}")
    async def command(identity: Identity, action: str, payload: Annotated[dict[str, Any], Body()]) -> dict[str, Any]:
        connection = connection_of(identity)
        with operators_input():
            request = connection.version.command(action, payload)
        return shown(await connection.call(request))

    @routes.post("/stations/{identity}/start")
    async def start(identity: Identity, wish: Start) -> dict[str, Any]:
        if connection_of(identity).version is v16.VERSION:
            with operators_input():  # a tag has at most 20 characters in 1.6
                old = v16.RemoteStartTransactionRequest.from_dict({"idTag": wish.id_tag, "connectorId": wish.evse})
            return shown(await csms.call(identity, old))
        token = v21.IdToken(id_token=wish.id_tag, type="Central")
        number = secrets.randbits(31)
        new = v21.RequestStartTransactionRequest(id_token=token, evse_id=wish.evse, remote_start_id=number)
        return shown(await bridge.call(csms, identity, new))

    @routes.get("/events")
    async def list_events(station: str = "", before: Before = LAST_ID, limit: Limit = 20) -> list[dict[str, object]]:
        return await database.run(reports.events, station, before, limit)

    @routes.get("/totals")
    async def get_totals(station: str = "", since: float = 0) -> dict[str, object]:
        """Of the transactions that have stopped since that time, or have no stop."""
        return await database.run(reports.totals, station, since)

    @routes.get("/transactions")
    async def list_transactions(
        station: str = "", before: Before = LAST_ID, limit: Limit = 20
    ) -> list[dict[str, object]]:
        return await database.run(reports.transactions, station, before, limit)

    @routes.get("/transactions.csv", response_class=StreamingResponse)
    async def export_transactions(station: str = "") -> StreamingResponse:
        async def lines() -> AsyncIterator[str]:
            yield reports.CSV_HEAD
            before = LAST_ID
            while before:  # in parts, so that stations get their turns at the database
                text, before = await database.run(reports.csv_lines, station, before)
                yield text

        return StreamingResponse(lines(), media_type="text/csv")

    @routes.get("/transactions/{number}")
    async def get_transaction(number: Number) -> dict[str, object]:
        return await database.run(reports.transaction, number)

    @routes.post("/transactions/{number}/close")
    async def close(number: Number) -> dict[str, object]:
        """Stop waiting for the station's stop. Nothing is sent to the station."""
        await without_stop(number)
        await database.run(ledger.close, number)
        return await database.run(reports.transaction, number)

    @routes.post("/transactions/{number}/stop")
    async def stop(number: Number) -> dict[str, Any]:
        """This only asks. The transaction is stopped when the station reports that it is."""
        row = await without_stop(number)
        if row["origin"] == "StartTransaction":
            return shown(await csms.call(row["station"], v16.RemoteStopTransactionRequest(transaction_id=number)))
        payload = {"transactionId": row["key"]}  # the station's own id, which a tolerance may have let through
        request = v21.RequestStopTransactionRequest.from_dict(payload, tolerance=Tolerance.LONG_STRINGS)
        return shown(await bridge.call(csms, row["station"], request))

    return routes
