"""A simulated station's reservations, local list, lock, firmware, logs and device model."""

import re
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from ocppj import v16, v21
from ocppj.testing import sample
from tests.charger.rig import report
from tests.cli.simulated import QUIET, each_2x, each_version, simulated
from tests.support.parties import Hold, handler, until
from tests.support.places import SHARED, needs_shared


def soon(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def token(v, text, key="idTag", key_2x="idToken"):
    return {key: text} if v is v16 else {key_2x: {"idToken": text, "type": "Central"}}


async def reserve(backend, number, reservation, text="04a2", seconds=3600, **rest):
    if backend.v is v16:
        rest |= {"connectorId": number, "reservationId": reservation, "expiryDate": soon(seconds)}
    else:
        rest |= {"id": reservation, "expiryDateTime": soon(seconds)} | ({"evseId": number} if number else {})
    return await backend.status("ReserveNow", **token(backend.v, text), **rest)


@each_version
async def test_a_reservation_keeps_others_out_until_it_is_cancelled(v):
    async with simulated(v) as backend:
        assert await reserve(backend, 1, 5, "OTHER") == "Accepted"
        await backend.hear_status(1, "Reserved")
        assert (await backend.start(1), await reserve(backend, 1, 6)) == ("Rejected", "Occupied")
        assert [await reserve(backend, number, 6) for number in (0, 3)] == ["Rejected"] * 2
        assert await reserve(backend, 2, 6, seconds=-1) == "Rejected"
        assert await reserve(backend, 2, 5, "OTHER") == "Accepted"  # the same id replaces it
        await backend.hear_status(1, "Available")
        await backend.hear_status(2, "Reserved")
        statuses = [await backend.status("CancelReservation", reservationId=each) for each in (6, 5, 5)]
        assert statuses == ["Rejected", "Accepted", "Rejected"]
        await backend.hear_status(2, "Available")
        assert (await backend.start(2), await reserve(backend, 2, 7)) == ("Accepted", "Occupied")


@each_version
async def test_the_reserved_token_takes_up_its_reservation(v):
    async with simulated(v) as backend:
        assert (await reserve(backend, 2, 0), await backend.start()) == ("Accepted", "Accepted")
        place = {"connectorId": 2} if v is v16 else {"evse": {"id": 2, "connectorId": 1}}
        await backend.hear("StartTransaction" if v is v16 else "TransactionEvent", reservationId=0, **place)
        assert await backend.status("CancelReservation", reservationId=0) == "Rejected"


@pytest.mark.parametrize("v", [v16, v21])
async def test_another_token_of_the_group_takes_up_a_reservation(v):
    def authorize(*_):
        info = {"status": "Accepted"} | token(v, groups.pop(0), "parentIdTag", "groupIdToken")
        return v.AuthorizeResponse.from_dict({"idTagInfo" if v is v16 else "idTokenInfo": info})

    groups = ["STRANGERS", "fleet"]
    async with simulated(v, handler(v.AuthorizeHandler, authorize)) as backend:
        await reserve(backend, 1, 5, "OTHER", **token(v, "FLEET", "parentIdTag", "groupIdToken"))
        while groups:
            if await backend.start(1) == "Accepted":
                await backend.hear("Authorize")
        await backend.hear("StartTransaction" if v is v16 else "TransactionEvent", reservationId=5)


@each_version
async def test_a_reservation_expires_or_ends_with_its_connector(v, skip):
    async with simulated(v) as backend:
        assert [await reserve(backend, number, number, seconds=15 * number) for number in (1, 2)] == ["Accepted"] * 2
        await backend.make("Inoperative", 2)
        if v is not v16:
            await backend.hear("ReservationStatusUpdate", reservationId=2, reservationUpdateStatus="Removed")
        assert await reserve(backend, 2, 3) == "Unavailable"
        await skip(15)
        await backend.hear_status(1, "Available")
        if v is not v16:
            await backend.hear("ReservationStatusUpdate", reservationId=1, reservationUpdateStatus="Expired")


@each_version
async def test_the_local_list_is_kept(v):
    key, info = ("listVersion", "idTagInfo") if v is v16 else ("versionNumber", "idTokenInfo")

    async def send(kind, number, *added, removed=()):
        entries = [token(v, each) | {info: {"status": "Accepted"}} for each in added]
        entries += [token(v, each) for each in removed]
        status = await backend.status("SendLocalList", updateType=kind, localAuthorizationList=entries, **{key: number})
        return status, (await backend.ask("GetLocalListVersion"))[key]

    async with simulated(v) as backend:
        assert await backend.ask("GetLocalListVersion") == {key: 0}
        assert await send("Full", 42, "A") == ("Accepted", 42)
        assert await send("Differential", 42, "B") == ("VersionMismatch", 42)
        assert [await send("Full", 0, "B"), await send("Full", 50, "B", "b")] == [("Failed", 42)] * 2
        assert await send("Differential", 43, removed=["a"]) == ("Accepted", 0 if v is v16 else 43)
        assert await send("Full", 7, "04a2") == ("Accepted", 7)
        await backend.set("LocalPreAuthorize", "AuthCtrlr", "LocalPreAuthorize", "true")
        await backend.start()
        await backend.hear_start()
        assert "Authorize" not in dict(backend.requests)


async def test_unlocking_ends_the_transaction_in_16():
    async with simulated(v16) as backend:
        await backend.start(2)
        await backend.hear_start()
        statuses = [await backend.status("UnlockConnector", connectorId=number) for number in (99, 0, 1, 2)]
        assert statuses == ["NotSupported", "NotSupported", "Unlocked", "Unlocked"]
        assert await backend.hear_stop() == "UnlockCommand"


@each_2x
async def test_unlocking_leaves_the_transaction_alone_in_2x(v):
    async with simulated(v) as backend:
        await backend.start(2)
        transaction = await backend.hear_start()
        places = [(99, 1), (1, 99), (1, 1), (2, 1)]
        statuses = [await backend.status("UnlockConnector", evseId=evse, connectorId=plug) for evse, plug in places]
        assert statuses == ["UnknownConnector", "UnknownConnector", "Unlocked", "OngoingAuthorizedTransaction"]
        assert (await backend.ask("GetTransactionStatus", transactionId=transaction))["ongoingIndicator"]


async def statuses(backend, action, count):
    heard = [(await backend.hear(action)).to_dict() for _ in range(count)]
    return [(each["status"], each.get("requestId")) for each in heard]


async def test_a_plain_update_in_16_waits_for_the_transaction():
    async with simulated(v16, scenario=QUIET) as backend:
        await backend.start()
        transaction = await backend.hear_start()
        await backend.ask("UpdateFirmware", location="https://firmware.invalid/1", retrieveDate=soon(-1))
        assert await statuses(backend, "FirmwareStatusNotification", 2) == [("Downloading", None), ("Downloaded", None)]
        await backend.ask("TriggerMessage", requestedMessage="FirmwareStatusNotification")
        assert await statuses(backend, "FirmwareStatusNotification", 1) == [("Downloaded", None)]
        await backend.stop(transaction)
        await backend.hear_stop()
        assert await statuses(backend, "FirmwareStatusNotification", 2) == [("Installing", None), ("Installed", None)]
        await backend.ask("TriggerMessage", requestedMessage="FirmwareStatusNotification")
        await backend.hear("FirmwareStatusNotification", status="Idle")


@each_version
async def test_a_signed_update_keeps_its_dates_and_gives_way_to_a_newer_one(v, skip):
    async def update(number, **dates):
        firmware = {"location": "https://firmware.invalid/1", "signingCertificate": "PEM", "signature": "c2ln"}
        return await backend.status(f"{prefix}UpdateFirmware", requestId=number, firmware=firmware | dates)

    prefix = "Signed" * (v is v16)
    action = f"{prefix}FirmwareStatusNotification"
    async with simulated(v) as backend:
        assert await update(1, retrieveDateTime=soon(10)) == "Accepted"
        assert await statuses(backend, action, 1) == [("DownloadScheduled", 1)]
        assert await update(2, retrieveDateTime=soon(-1), installDateTime=soon(15)) == "AcceptedCanceled"
        steps = ["Downloading", "Downloaded", "SignatureVerified", "InstallScheduled"]
        assert await statuses(backend, action, 4) == [(each, 2) for each in steps]
        await backend.ask("ClearCache")  # so the last status has been answered
        await skip(15)
        assert await statuses(backend, action, 2) == [("Installing", 2), ("Installed", 2)]
        await backend.hear("SecurityEventNotification", type="FirmwareUpdated")


@each_version
async def test_a_log_is_uploaded_in_word_only_and_a_newer_request_cancels_that(v):
    async def get_log(number):
        log = {"remoteLocation": "https://logs.invalid/"}
        return await backend.ask("GetLog", logType="SecurityLog", requestId=number, log=log)

    async def slowly(request, context):
        await hold(v.DataTransferRequest(vendor_id="test"), context)
        return v.LogStatusNotificationResponse()

    hold = Hold()
    async with simulated(v, handler(v.LogStatusNotificationHandler, slowly)) as backend:
        assert await get_log(1) == {"status": "Accepted", "filename": "SecurityLog.log"}
        await until(lambda: hold.entered)
        assert (await get_log(2))["status"] == "AcceptedCanceled"
        hold.release()
        expected = [("Uploading", 1), *[("AcceptedCanceled", 1)] * (v is not v16), ("Uploading", 2), ("Uploaded", 2)]
        assert await statuses(backend, "LogStatusNotification", len(expected)) == expected
        if v is v16:
            assert await backend.ask("GetDiagnostics", location="ftp://logs.invalid/") == {
                "fileName": "diagnostics.log"
            }
            assert await statuses(backend, "DiagnosticsStatusNotification", 2) == [
                ("Uploading", None),
                ("Uploaded", None),
            ]


@each_version
async def test_what_it_does_not_do_is_not_accepted(v):
    done = "Reset|Trigger|StartTr|Stop|Availab|Configur|Report$|Variables|Profile|Composite"
    done += "|Reserv|List|Firmware|GetLog|Cache"
    async with simulated(v) as backend:
        for name, action in v.VERSION.actions.items():
            is_done = re.search(done, name) and not re.search("Monitoring|Network|ublish", name)
            if action.is_sent_by("csms") and not is_done:
                assert "Accepted" not in (await backend.csms.call("SIM", sample(action.request))).to_json(), name


@each_2x
async def test_the_device_model_has_each_evse_and_connector_as_it_is_now(v):
    async with simulated(v) as backend:
        await backend.start(2)
        await backend.hear_start()
        entries = await report(backend, "GetBaseReport", reportBase="FullInventory")
    found = {
        (each["component"]["name"], *each["component"]["evse"].values(), each["variable"]["name"]): each
        for each in entries
        if "evse" in each["component"]
    }
    states = {
        key[:-1]: each["variableAttribute"][0]["value"] for key, each in found.items() if "AvailabilityState" in key
    }
    assert states == {
        ("EVSE", 1): "Available",
        ("Connector", 1, 1): "Available",
        ("EVSE", 2): "Occupied",
        ("Connector", 2, 1): "Occupied",
    }
    assert found["EVSE", 1, "Power"]["variableCharacteristics"]["maxLimit"] == 11_040
    assert found["Connector", 2, 1, "ConnectorType"]["variableAttribute"][0]["value"] == "cType2"


@needs_shared
async def test_it_has_every_key_that_16_requires():
    text = (SHARED / "spec" / "ocpp-1.6-edition2.txt").read_text("utf-8")
    required = set(re.findall(r"9\.\d\.\d+\. (\w+)\s+Required/optional\s+required", text))
    async with simulated(v16) as backend:
        found = {each["key"] for each in (await backend.ask("GetConfiguration"))["configurationKey"]}
    assert (len(required), required - found) == (28, set())


REQUIRED = {
    "AlignedDataCtrlr": "Interval Measurands TxEndedInterval TxEndedMeasurands",
    "AuthCtrlr": "AuthorizeRemoteStart LocalAuthorizeOffline LocalPreAuthorize",
    "ChargingStation": "AvailabilityState Available SupplyPhases",
    "ClockCtrlr": "DateTime TimeSource",
    "Connector": "AvailabilityState Available ConnectorType SupplyPhases",
    "DeviceDataCtrlr": "BytesPerMessage ItemsPerMessage " * 3,
    "EVSE": "AvailabilityState Available Power SupplyPhases",
    "LocalAuthListCtrlr": "BytesPerMessage Entries ItemsPerMessage",
    "OCPPCommCtrlr": "FileTransferProtocols MessageAttemptInterval MessageAttempts MessageTimeout OfflineThreshold"
    " NetworkConfigurationPriority NetworkProfileConnectionAttempts ResetRetries UnlockOnEVSideDisconnect",
    "SampledDataCtrlr": "TxEndedInterval TxEndedMeasurands TxStartedMeasurands TxUpdatedInterval TxUpdatedMeasurands",
    "SecurityCtrlr": "CertificateEntries OrganizationName SecurityProfile",
    "SmartChargingCtrlr": "Entries LimitChangeSignificance PeriodsPerSchedule ProfileStackLevel RateUnit",
    "TxCtrlr": "EVConnectionTimeOut StopTxOnEVSideDisconnect StopTxOnInvalidId TxStartPoint TxStopPoint",
}
REQUIRED_IN_21 = {
    "AuthCtrlr": "SupportedIdTokenTypes",
    "OCPPCommCtrlr": "ActiveNetworkProfile",
    "NetworkConfiguration": "ApnEnabled BasicAuthPassword MessageTimeout OcppCsmsUrl OcppInterface OcppTransport"
    " OcppVersion SecurityProfile VpnEnabled",
}


@each_2x
async def test_it_has_every_variable_that_2x_requires(v):
    async with simulated(v) as backend:
        entries = await report(backend, "GetBaseReport", reportBase="FullInventory")
    found = Counter((each["component"]["name"], each["variable"]["name"]) for each in entries)
    tables = [*REQUIRED.items(), *(REQUIRED_IN_21.items() if v is v21 else ())]
    assert Counter((component, name) for component, names in tables for name in names.split()) - found == {}
    for entry in entries:
        if options := entry["variableCharacteristics"].get("valuesList"):
            assert set(entry["variableAttribute"][0]["value"].split(",")) <= {"", *options.split(",")}
