"""The boot gate."""

import anyio
import pytest

from ocppj import Limits, v16, v21, v201
from ocppj.testing import connect_raw
from tests.support.parties import (
    VERSIONS,
    admitting,
    boot,
    boot_request,
    booting,
    call,
    hear,
    heartbeat,
    is_barred,
    open_csms,
    outcome,
)


@pytest.mark.parametrize("v", VERSIONS)
@pytest.mark.parametrize("status", ["Pending", "Rejected"])
async def test_it_bars_all_but_boot_and_survives_a_reconnect(v, status):
    csms = open_csms(heartbeat(v), booting(v, [status, "Accepted"]))
    async with connect_raw(csms, "CP1", v.VERSION) as socket:
        assert not await is_barred(socket)
        assert await boot(socket, v) == status
        assert await is_barred(socket)
    async with connect_raw(csms, "CP1", v.VERSION) as socket, connect_raw(csms, "CP2", v.VERSION) as other:
        assert await is_barred(socket)
        assert not await is_barred(other)
        assert await boot(socket, v) == "Accepted"
        assert not await is_barred(socket)


async def test_must_boot_bars_a_station_of_unknown_state_only():
    csms = open_csms(heartbeat(), booting(), authenticate=admitting(must_boot=True))
    async with connect_raw(csms, "CP1", v16.VERSION) as socket:
        assert await is_barred(socket)
        await socket.send(f'[2,"boot","BootNotification",{boot_request().to_json()}]')
        await socket.send(call("behind the boot", "Heartbeat"))
        assert [(await hear(socket))[0] for _ in "ab"] == [3, 3]
    async with connect_raw(csms, "CP1", v16.VERSION) as socket:
        assert not await is_barred(socket)


@pytest.mark.parametrize(("registration", "barred"), [("Accepted", False), (v16.RegistrationStatus.REJECTED, True)])
async def test_the_application_can_supply_the_state(registration, barred):
    csms = open_csms(authenticate=admitting(must_boot=True, registration=registration))
    async with connect_raw(csms, "CP1", v16.VERSION) as socket:
        assert await is_barred(socket) == barred


@pytest.mark.parametrize(
    ("status", "answer"), [("Pending", "Accepted"), ("Pending", "Rejected"), ("Rejected", "Accepted")]
)
@pytest.mark.parametrize(
    ("v", "request_", "asked"),
    [
        (v16, v16.TriggerMessageRequest(requested_message="Heartbeat"), "Heartbeat"),
        (v16, v16.ExtendedTriggerMessageRequest(requested_message="SignChargePointCertificate"), "SignCertificate"),
        (
            v16,
            v16.ExtendedTriggerMessageRequest(requested_message="FirmwareStatusNotification"),
            "SignedFirmwareStatusNotification",
        ),
        (v201, v201.GetBaseReportRequest(request_id=1, report_base="FullInventory"), "NotifyReport"),
        (v201, v201.GetReportRequest(request_id=1), "NotifyReport"),
        (
            v21,
            v21.TriggerMessageRequest(requested_message="CustomTrigger", custom_trigger="NotifyEvent"),
            "NotifyEvent",
        ),
    ],
)
async def test_a_pending_station_may_send_what_it_was_asked_for(v, request_, asked, status, answer):
    csms = open_csms(heartbeat(v), booting(v, [status]))
    async with connect_raw(csms, "CP1", v.VERSION) as socket:
        await boot(socket, v)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, [], csms.call("CP1", request_, message_id="t"))
            await hear(socket)
            await socket.send(f'[3,"t",{{"status":"{answer}"}}]')
        assert await is_barred(socket, asked) == ((status, answer) != ("Pending", "Accepted"))
        assert await is_barred(socket, "Authorize")


async def test_its_memory_is_bounded_and_a_live_connection_keeps_its_state():
    csms = open_csms(heartbeat(), booting(statuses=["Rejected"] * 9), limits=Limits(remembered_stations=2))
    async with connect_raw(csms, "live", v16.VERSION) as live:
        await boot(live)
        for identity in "abc":
            async with connect_raw(csms, identity, v16.VERSION) as socket:
                await boot(socket)
        assert await is_barred(live)
        for identity, barred in (("c", True), ("live", True), ("a", False)):
            async with connect_raw(csms, identity, v16.VERSION) as socket:
                assert await is_barred(socket) == barred
