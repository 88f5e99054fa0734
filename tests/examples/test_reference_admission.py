"""Which stations the reference CSMS lets in: passwords that change, removal, and TLS."""

import asyncio
import ssl
from base64 import b64encode
from contextlib import closing

import pytest
import trustme
from websockets import InvalidStatus

from examples.reference import stations
from examples.reference.csms import create_csms
from examples.reference.database import Database
from ocppj import security
from tests.examples.reference import PASSWORD, running, send, start, stop
from tests.support.network import charger, close_code, refusal, serving
from tests.support.pki import Pki
from tests.support.processes import run_python

OTHER = "another-password-entirely"


async def fate(connecting):
    """The status with which it is refused, or the code with which it is closed."""
    try:
        async with connecting as socket:
            return await close_code(socket)
    except InvalidStatus as error:
        return error.response.status_code


@pytest.mark.slow
async def test_a_handshake_that_races_with_a_new_password_does_not_stay(csms):
    for number in range(6):
        await csms.register("RACER")
        replacing = asyncio.create_task(csms.register("RACER", password=OTHER))
        await asyncio.sleep(0.01 * number)
        assert await fate(csms.connect("RACER")) in (401, 1000)
        await replacing


@pytest.mark.parametrize(("lookups", "expected"), [(1, 401), (2, 1000)])
async def test_terms_that_change_after_any_lookup_of_a_handshake_count(tmp_path, lookups, expected):
    done = []

    class Changing(Database):
        async def run(self, work, *arguments):
            result = await super().run(work, *arguments)
            done.append(work)
            if work is stations.find and done.count(work) == lookups:
                await super().run(stations.register, "A", "", ("O", "CN"), 0, "UTC")
            return result

    with closing(Changing(tmp_path / "csms.db")) as database:
        await database.run(stations.register, "A", await security.hash_password(PASSWORD), None, 0, "UTC")
        credentials = {"Authorization": f"Basic {b64encode(f'A:{PASSWORD}'.encode()).decode()}"}
        async with serving(await create_csms(database)) as url:
            assert await fate(charger(url, "A", additional_headers=credentials)) == expected


async def test_a_removed_station_is_shut_out_and_its_transactions_stay(csms):
    async with csms.new_station() as (identity, socket):
        await send(socket, stop((await send(socket, start()))["transactionId"]))
        assert (await csms.http.delete(f"/api/stations/{identity}")).status_code == 204
        assert await close_code(socket) == 1000
    assert (await fate(csms.connect(identity)), await csms.outcomes(identity)) == (404, [("complete", "7500")])
    assert identity not in (await csms.http.get("/api/stations")).text
    await csms.register(identity)
    async with csms.connect(identity) as socket:
        await send(socket, ("Heartbeat", {}))


@pytest.mark.slow
async def test_one_port_serves_the_four_suites_and_profiles_2_and_3(tmp_path):
    pki = Pki(tmp_path / "pki")
    options = ["--certificate", pki.issue(), "--second-certificate", pki.issue(key_type=trustme.KeyType.RSA)]
    async with running(tmp_path, *options, "--client-ca", pki.file) as csms:
        await csms.register("TWO")
        for suite in ("AES128-GCM-SHA256", "AES256-GCM-SHA384"):
            for name in (suite, f"ECDHE-ECDSA-{suite}"):
                tls = pki.client_tls()
                tls.maximum_version = ssl.TLSVersion.TLSv1_2
                tls.set_ciphers(name)
                async with csms.connect("TWO", ssl=tls) as socket:
                    assert socket.transport.get_extra_info("cipher")[0] == name

        names = {"organization": "Operator", "serial_number": "SN1"}
        await csms.register("THREE", password=None, certificate=names)
        assert (await csms.station("THREE"))["certificate"] == names
        async with charger(csms.url, "THREE", ssl=pki.client_tls(pki.station())) as socket:
            await send(socket, ("Heartbeat", {}))
        wrong = [("THREE", pki.station("SN2")), ("THREE", pki.station(operator="Rival")), ("TWO", pki.station())]
        for identity, certificate in wrong:
            assert (await refusal(csms.url, identity, ssl=pki.client_tls(certificate))).status_code == 401
        assert await fate(csms.connect("THREE", ssl=pki.client_tls())) == 401


@pytest.mark.slow
def test_tls_options_that_cannot_work_get_a_clear_error(tmp_path):
    pki, command = Pki(tmp_path / "pki"), ["-m", "examples.reference", "--data", tmp_path, "--operator-port", 0]
    alone = run_python(*command, "--client-ca", pki.file)
    assert alone.stderr.endswith("--client-ca needs --certificate\n")
    alike = run_python(*command, "--certificate", pki.issue(), "--second-certificate", pki.issue())
    assert (alike.stderr.count("\n"), "one EC and one RSA" in alike.stderr) == (1, True)
