"""What the tests of admission share."""

import base64
from datetime import UTC, datetime

from ocppj import Admission, Station, StationState, security, v16
from tests.support.parties import open_csms, transfer


def basic(credentials):
    return {"additional_headers": {"Authorization": "Basic " + base64.b64encode(credentials).decode()}}


def noting(handshakes, **options):
    async def authenticate(handshake):
        handshakes.append(handshake)
        return Admission()

    return open_csms(authenticate=authenticate, **options)


EXPIRED = {"not_before": datetime(2020, 1, 1, tzinfo=UTC), "not_after": datetime(2020, 1, 2, tzinfo=UTC)}


async def failure(url, **options):
    async with Station(url, "CP1", versions=[v16.VERSION], **options) as station:
        await station.wait_for(StationState.CONNECTED, StationState.WAITING, timeout=20)
        if station.last_failure is None:
            assert len((await station.call(transfer("x" * 300_000))).data) == 300_000
        return station.last_failure


async def profile_3(handshake):
    security.check_certificate(handshake, organization="Operator", serial_number="SN1")
    return Admission()
