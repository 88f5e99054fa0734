"""Runs the reference CSMS as its users do, in a process of its own, and speaks to it."""

import json
import re
import sqlite3
from base64 import b64encode
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote
from uuid import uuid4

import anyio
import httpx

from tests.support.network import charger
from tests.support.parties import ask, call
from tests.support.processes import line_from, python

PASSWORD, TAG = "a-password-of-some-length", "04A2B3C4"


@dataclass
class Running:
    child: object
    url: str
    http: httpx.AsyncClient
    folder: Path

    async def register(self, identity, **terms):
        response = await self.http.put(f"/api/stations/{identity}", json={"password": PASSWORD} | terms)
        assert response.status_code == 204, response.text

    def connect(self, identity, version="1.6", password=PASSWORD, **options):
        credentials = {"Authorization": f"Basic {b64encode(f'{identity}:{password}'.encode()).decode()}"}
        return charger(self.url, quote(identity), [f"ocpp{version}"], additional_headers=credentials, **options)

    @asynccontextmanager
    async def new_station(self, version="1.6", **terms):
        identity = uuid4().hex
        await self.register(identity, **terms)
        async with self.connect(identity, version) as socket:
            yield identity, socket

    async def station(self, identity):
        return next(each for each in (await self.http.get("/api/stations")).json() if each["identity"] == identity)

    async def transactions(self, identity):
        """Oldest first."""
        return (await self.http.get(f"/api/transactions?limit=100&station={identity}")).json()[::-1]

    async def events(self, identity):
        """Oldest first."""
        return (await self.http.get(f"/api/events?limit=100&station={identity}")).json()[::-1]

    async def outcomes(self, identity):
        return [(each["state"], each["energy_wh"]) for each in await self.transactions(identity)]

    def query(self, text, *values):
        with closing(sqlite3.connect(self.folder / "data" / "csms.db")) as sql:
            return sql.execute(text, values).fetchall()

    def count(self, table, identity):
        return self.query(f"SELECT count(*) FROM {table} WHERE station = ?", identity)[0][0]


@asynccontextmanager
async def running(folder, *options, module="examples.reference", release=None):
    arguments = ["-m", module, "--data", folder / "data", "--port", 0, "--operator-port", 0, *options]
    with (folder / "log").open("ab") as log:
        elsewhere = {"cwd": release.folder, "env": release.environment} if release else {}
        async with python(*arguments, stderr=log, **elsewhere) as child:
            printed = " ".join([await line_from(child) for _ in range(3)])
            addresses = re.findall(r"\w+://127\.0\.0\.1:\d+", printed)
            assert len(addresses) == 2, (folder / "log").read_text()
            token = (folder / "data" / "token").read_text()
            assert token not in printed
            headers = {"Authorization": f"Bearer {token}"}
            fresh = httpx.Limits(max_keepalive_connections=0)  # uvicorn may close an idle one just as it is reused
            async with httpx.AsyncClient(
                base_url=addresses[1], headers=headers, limits=fresh, trust_env=False, timeout=60
            ) as http:
                await http.put(f"/api/tags/{TAG}")
                yield Running(child, f"{addresses[0]}/ocpp", http, folder)


async def eventually(look):
    with anyio.fail_after(60):
        while not (found := await look()):
            await anyio.sleep(0.05)
    return found


async def send(socket, message):
    """Under a new message id each time, as many stations resend."""
    reply = await ask(socket, call(uuid4().hex, *message))
    assert reply[0] == 3, json.dumps(reply)
    return reply[2]


def at(minute):
    return f"2024-05-01T10:{minute:02}:00Z"


def status(name, minute, connector=1, **rest):
    payload = {"connectorId": connector, "errorCode": "NoError", "status": name}
    return "StatusNotification", payload | ({} if minute is None else {"timestamp": at(minute)}) | rest


def status2(name, minute, connector=1):
    return "StatusNotification", {
        "evseId": 1,
        "connectorId": connector,
        "connectorStatus": name,
        "timestamp": at(minute),
    }


def start(meter=1000, minute=0, tag=TAG):
    return "StartTransaction", {"connectorId": 1, "idTag": tag, "meterStart": meter, "timestamp": at(minute)}


def meter_values(transaction, minute, *samples):
    groups = [{"timestamp": at(minute), "sampledValue": samples}]
    return "MeterValues", {"connectorId": 1, "transactionId": transaction, "meterValue": groups}


def stop(transaction, meter=8500, minute=30, **rest):
    return "StopTransaction", {"transactionId": transaction, "meterStop": meter, "timestamp": at(minute)} | rest


def event(kind, seq_no, *samples, **rest):
    payload = {"eventType": kind, "seqNo": seq_no, "timestamp": at(seq_no), "triggerReason": "Trigger"}
    metered = {"meterValue": [{"timestamp": at(seq_no), "sampledValue": samples}]} if samples else {}
    return "TransactionEvent", payload | {"transactionInfo": {"transactionId": "T"}} | metered | rest
