"""The reference CSMS's admission, routes and page, and simulated chargers against it."""

import asyncio
import csv
import io
import json
import re
import subprocess

import pytest
from websockets import InvalidStatus

from tests.examples.reference import PASSWORD, TAG, event, eventually, send, start, stop
from tests.support.network import close_code
from tests.support.parties import ask, call, hear
from tests.support.processes import python


@pytest.mark.slow
@pytest.mark.parametrize("version", ["1.6", "2.0.1", "2.1"])
async def test_a_simulated_charger_plays_a_transaction_and_obeys_the_operator(csms, version):
    identity = f"SIM-{version}"
    await csms.register(identity)

    async def states_are(*states):
        listed = await csms.transactions(identity)
        return [each["state"] for each in listed] == list(states) and listed

    async def is_free():
        return [each["status"] for each in (await csms.station(identity))["connectors"]][-2:] == ["Available"] * 2

    options = ["--identity", identity, "--version", version, "--password", PASSWORD, "--stay"]
    async with python("-m", "ocppj", "simulate", csms.url, *options, stderr=subprocess.STDOUT):
        assert (await eventually(lambda: states_are("complete")))[0]["energy_wh"] == "750"
        await eventually(is_free)
        answer = await csms.http.post(f"/api/stations/{identity}/start", json={"id_tag": TAG.lower(), "evse": 2})
        assert answer.json()["status"] == "Accepted"
        _, second = await eventually(lambda: states_are("complete", "running"))
        station = await csms.station(identity)
        assert (second["evse"], station["online"], station["version"]) == (2, True, version)

        async def is_stopping():
            """The CSMS lists the transaction a moment before a 1.6 station has its id."""
            return (await csms.http.post(f"/api/transactions/{second['id']}/stop")).json() == {"status": "Accepted"}

        await eventually(is_stopping)
        await eventually(lambda: states_are("complete", "complete"))
        assert (await csms.http.post(f"/api/transactions/{second['id']}/stop")).status_code == 404
        answer = await csms.http.post(f"/api/stations/{identity}/commands/ClearCache", json={})
        assert answer.json() == {"status": "Accepted"}

    async def is_offline():
        return not (await csms.station(identity))["online"]

    await eventually(is_offline)


async def test_each_failure_of_a_command_has_its_status(csms):
    async with csms.new_station() as (identity, socket):
        await send(socket, ("Heartbeat", {}))

        async def post(path, payload, station=identity):
            response = await csms.http.post(f"/api/stations/{station}/{path}", json=payload)
            return response.status_code, response.json()["detail"]

        assert await post("commands/Rest", {}) == (422, "OCPP 1.6 has no action 'Rest'; did you mean Reset?")
        assert (await post("commands/Reset", {"type": "Warm"}))[0] == 422
        assert (await post("start", {"id_tag": "x" * 21, "evse": 1}))[0] == 422
        assert await post("commands/Reset", {"type": "Hard"}, "away") == (409, "'away' is not connected")
        for kind, *rest in ([4, "NotSupported", "", {}], [3, {"status": "Perhaps"}]):
            posting = asyncio.create_task(post("commands/Reset", {"type": "Hard"}))
            await socket.send(json.dumps([kind, (await hear(socket))[1], *rest]))
            assert (await posting)[0] == 502


@pytest.mark.parametrize("version", ["2.0.1", "2.1"])
async def test_a_transaction_whose_id_needed_a_tolerance_can_be_stopped(csms, version):
    named = {"transactionId": "x" * 50}
    async with csms.new_station(version, tolerances=["LONG_STRINGS"]) as (identity, socket):
        await send(socket, event("Started", 0, transactionInfo=named))
        (stored,) = await csms.transactions(identity)
        posting = asyncio.create_task(csms.http.post(f"/api/transactions/{stored['id']}/stop"))
        _, message_id, _, payload = await hear(socket)
        await socket.send(json.dumps([3, message_id, {"status": "Accepted"}]))
        assert (payload, (await posting).json()) == (named, {"status": "Accepted"})


async def test_a_station_needs_its_password_and_gets_its_own_terms(csms):
    stray = ("StartTransaction", start()[1] | {"timestamp": "1970-01-01 01:00:00"})
    async with csms.new_station() as (identity, socket):
        for name, password, status in ((identity, "a-wrong-password", 401), ("stranger", PASSWORD, 404)):
            with pytest.raises(InvalidStatus, match=str(status)):
                await csms.connect(name, password=password)
        assert (await ask(socket, call("1", *stray)))[0] == 4
        await csms.register(identity, tolerances=["TIMESTAMPS"], time_zone="Europe/Berlin")
        assert await close_code(socket) == 1000
    async with csms.connect(identity) as socket:
        await send(socket, stray)
    assert (await csms.transactions(identity))[0]["started_at"] == 0
    assert (await csms.station(identity))["tolerances"] == ["TIMESTAMPS"]
    written = b"".join(path.read_bytes() for path in [csms.folder / "log", *csms.folder.glob("data/csms.db*")])
    for secret in (PASSWORD, "a-wrong-password", (csms.folder / "data" / "token").read_text()):
        assert secret.encode() not in written
    assert "scrypt" not in (await csms.http.get("/api/stations")).text


async def test_a_removed_tag_is_refused(csms):
    async with csms.new_station() as (_, socket):
        for method, status in (("PUT", "Accepted"), ("DELETE", "Invalid")):
            await csms.http.request(method, "/api/tags/Guest")
            assert await send(socket, ("Authorize", {"idTag": "GUEST"})) == {"idTagInfo": {"status": status}}


@pytest.mark.parametrize(
    "terms",
    [
        {"password": "hunter2"},
        {"password": "hunter2" * 3 + "\ud800"},
        {},
        {"password": "hunter2" * 3, "certificate": {"organization": "O", "serial_number": "1"}},
        {"pasword": "hunter2" * 3},
        {"password": "hunter2" * 3, "tolerances": ["MOST"]},
        {"password": "hunter2" * 3, "time_zone": "Europe/Nowhere"},
    ],
)
async def test_a_bad_registration_is_refused_without_repeating_the_password(csms, terms):
    headers = {"Content-Type": "application/json"}
    response = await csms.http.put("/api/stations/CP1", content=json.dumps(terms), headers=headers)
    assert (response.status_code, "hunter2" in response.text) == (422, False)


async def test_every_route_needs_the_token_and_a_body_has_a_limit(csms):
    paths = (await csms.http.get("/api/openapi.json")).json()["paths"]
    routes = [(method, re.sub(r"{\w+}", "1", path)) for path, methods in paths.items() for method in methods]
    assert len(routes) == 16
    for method, path in routes:
        for shown in (b"", b"Bearer wrong", b"Bearer \xe9"):
            assert (await csms.http.request(method, path, headers={b"Authorization": shown})).status_code == 401
    assert (await csms.http.put("/api/stations/CP1", content=b" " * (2**20 + 1))).status_code == 413


async def test_the_page_is_public_loads_nothing_from_elsewhere_and_writes_no_html(csms):
    files = [await csms.http.get(path, headers={"Authorization": ""}) for path in ("/", "/page.js", "/page.css")]
    for file in files:
        assert (file.status_code, file.headers["content-security-policy"][:18]) == (200, "default-src 'self'")
        assert not re.search(r"https?:|innerHTML|outerHTML|insertAdjacentHTML|document\.write", file.text)


async def test_an_operators_typo_gets_no_advice_about_tolerances(csms):
    async with csms.new_station() as (identity, socket):
        await send(socket, ("Heartbeat", {}))
        for path, payload in (("commands/Reset", {"type": "hard"}), ("start", {"id_tag": "x" * 21, "evse": 1})):
            response = await csms.http.post(f"/api/stations/{identity}/{path}", json=payload)
            assert re.match(r"(type|idTag): ", response.json()["detail"])
            assert (response.status_code, "olerance" in response.text) == (422, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "status", "expiry"),
    [
        ({"blocked": True, "expires_at": 1}, "Blocked", None),
        ({"expires_at": "2020-01-01T00:00:00Z"}, "Expired", None),
        ({"expires_at": 4102444800}, "Accepted", "2100-01-01T00:00:00Z"),
    ],
)
async def test_a_tag_can_be_blocked_or_expire(csms, terms, status, expiry):
    assert (await csms.http.put("/api/tags/Zed", json=terms)).status_code == 204
    async with csms.new_station() as (_, old), csms.new_station("2.0.1") as (_, new):
        info = (await send(old, ("Authorize", {"idTag": "ZED"})))["idTagInfo"]
        assert (info["status"], info.get("expiryDate")) == (status, expiry)
        info = (await send(new, ("Authorize", {"idToken": {"idToken": "zed", "type": "Central"}})))["idTokenInfo"]
        assert (info["status"], info.get("cacheExpiryDateTime")) == (status, expiry)
    (listed,) = (await csms.http.get("/api/tags?after=y")).json()
    assert (listed["id_tag"], listed["status"], listed["blocked"]) == ("Zed", status, "blocked" in terms)
    assert (await csms.http.get("/api/tags/zed/status")).json() == {"status": status}


@pytest.mark.parametrize("expiry", ["2030-01-01T00:00:00", "9999-12-31T23:59:59-10:00", "soon"])
async def test_an_expiry_needs_a_zone_and_a_plausible_year(csms, expiry):
    assert (await csms.http.put("/api/tags/never", json={"expires_at": expiry})).status_code == 422


async def test_totals_count_only_the_energy_of_complete_transactions(csms):
    async with csms.new_station() as (identity, socket):
        for minute, meter in ((10, 1500), (20, 3000), (21, 900_000)):
            await send(socket, stop((await send(socket, start(1000, minute - 1)))["transactionId"], meter, minute))
        await send(socket, start(0, 40))
    path, states = f"/api/totals?station={identity}", {"complete": 2, "meter jumped": 1, "running": 1}
    assert (await csms.http.get(path)).json() == {"states": states, "energy_wh": "2500"}
    since = (await csms.transactions(identity))[1]["stopped_at"]
    assert (await csms.http.get(f"{path}&since={since}")).json()["energy_wh"] == "2000"


async def test_the_export_has_every_transaction_and_a_chargers_text_is_no_formula(csms):
    formulas = ["=1+1", "+1", "-1", "@SUM(1)", " =1", "\t=1", "a\r=1", "a;=1", 'a;"=1', 'a",=1', "\uff1d1"]
    async with csms.new_station() as (identity, socket):
        await send(socket, stop((await send(socket, start(tag="04-A2")))["transactionId"]))
        await send(socket, ("StartTransaction", start()[1] | {"timestamp": "9999-12-31T23:59:59-10:00"}))
        for number in range(100):
            await send(socket, start(number, tag=formulas[number % len(formulas)]))
    response = await csms.http.get(f"/api/transactions.csv?station={identity}")
    rows = list(csv.DictReader(io.StringIO(response.text, newline="")))
    assert (response.headers["content-type"][:8], len({row["id"] for row in rows})) == ("text/csv", 102)
    expected = {"station": identity, "id_tag": "04-A2", "started_at": "2024-05-01T10:00:00+00:00", "doubts": ""}
    assert rows[-1] | expected | {"meter_stop": "8500", "energy_wh": "7500", "state": "complete"} == rows[-1]
    assert {row["id_tag"].replace("'", "") for row in rows[:100]} == set(formulas)
    for separator in ",;\t":
        cells = [
            cell for row in csv.reader(io.StringIO(response.text, newline=""), delimiter=separator) for cell in row
        ]
        assert [cell for cell in cells if cell.strip().startswith(tuple("=+-@\uff1d"))] == []
