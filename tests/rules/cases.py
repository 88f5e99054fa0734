"""For each rule, a message that breaks only it, and a near neighbour that breaks none.

A message is given as values by their paths. None is an absent field, and `sample` fills in what the schema requires.
"""

import re
from dataclasses import dataclass

from ocppj.testing import sample
from tests.rules.table import sources

NOON, LATER = "2025-01-01T12:00:00Z", "2025-01-01T12:01:00Z"


@dataclass(frozen=True)
class Case:
    rule: str
    version: str
    message: str
    path: str
    """Where the violation is."""
    bad: dict
    good: dict


CASES = []


def case(rule, start, path, bad, good, given=None, *, only=("1.6", "2.0.1", "2.1")):
    """`start` is a message's name, or that and its values. The neighbour has `good` at `path`, or those `Changes`."""
    message, values = (start, {}) if isinstance(start, str) else start
    broken = values | (given or {}) | {path: bad}
    mended = broken | (good if isinstance(good, Changes) else {path: good})
    versions = [version for version in sources(rule) if version in only]
    assert versions, rule
    CASES.extend(Case(rule, version, message, path, broken, mended) for version in versions)


class Changes(dict):
    """Values by their paths."""


def built(package, message, values):
    payload = {}
    for path, value in values.items():
        *way, last = [int(step) if step.isdigit() else step for step in re.findall(r"\w+", path)]
        node = payload
        for step, after in zip(way, [*way[1:], last], strict=False):
            empty = [] if isinstance(after, int) else {}
            if isinstance(step, int):
                node += [{} for _ in range(step + 1 - len(node))]
                node = node[step]
            else:
                node = node.setdefault(step, empty)
        if isinstance(last, int):
            node[last:] = [copied(value)]
        elif value is None:
            node.pop(last, None)
        else:
            node[last] = copied(value)
    model = getattr(package, message)
    return model.from_json(sample(model, **payload).to_json())


def copied(value):
    if isinstance(value, dict):
        return {key: copied(each) for key, each in value.items()}
    return [copied(each) for each in value] if isinstance(value, list) else value


V16, V2, V201, V21 = ("1.6",), ("2.0.1", "2.1"), ("2.0.1",), ("2.1",)

# Charging profiles in 1.6

OLD = "csChargingProfiles"
OLD_PERIODS = f"{OLD}.chargingSchedule.chargingSchedulePeriod"
OLD_PURPOSE = f"{OLD}.chargingProfilePurpose"
SET_OLD = (
    "SetChargingProfileRequest",
    {"connectorId": 1, OLD_PURPOSE: "TxDefaultProfile", f"{OLD_PERIODS}[0].startPeriod": 0},
)
PURPOSE, KIND = "chargingProfile.chargingProfilePurpose", "chargingProfile.chargingProfileKind"
TRANSACTION_ID = "chargingProfile.transactionId"
START_OLD = (
    "RemoteStartTransactionRequest",
    {PURPOSE: "TxProfile", "chargingProfile.chargingSchedule.chargingSchedulePeriod[0].startPeriod": 0},
)

case("first-period-at-0", SET_OLD, f"{OLD_PERIODS}[0].startPeriod", 1, 0, only=V16)
case(
    "periods-in-order",
    SET_OLD,
    f"{OLD_PERIODS}[2].startPeriod",
    59,
    61,
    {f"{OLD_PERIODS}[1].startPeriod": 60},
    only=V16,
)
case("schedule-has-a-period", SET_OLD, OLD_PERIODS, [], [{"startPeriod": 0}])
case("stack-level", SET_OLD, f"{OLD}.stackLevel", -1, 0, only=V16)
case(
    "transaction-only-in-tx-profile", SET_OLD, f"{OLD}.transactionId", 7, Changes({OLD_PURPOSE: "TxProfile"}), only=V16
)
case(
    "recurring-needs-kind",
    SET_OLD,
    f"{OLD}.recurrencyKind",
    None,
    "Daily",
    {f"{OLD}.chargingProfileKind": "Recurring"},
    only=V16,
)
case(
    "kind-only-if-recurring",
    SET_OLD,
    f"{OLD}.recurrencyKind",
    "Daily",
    None,
    {f"{OLD}.chargingProfileKind": "Absolute"},
)
case("tx-profile-on-a-connector", SET_OLD, "connectorId", 0, 1, {OLD_PURPOSE: "TxProfile"})
case("max-profile-on-connector-0", SET_OLD, "connectorId", 1, 0, {OLD_PURPOSE: "ChargePointMaxProfile"})
case("remote-start-with-tx-profile", START_OLD, PURPOSE, "TxDefaultProfile", "TxProfile", only=V16)
case("remote-start-without-transaction", START_OLD, TRANSACTION_ID, 7, None, only=V16)
case(
    "composite-without-start-schedule",
    ("GetCompositeScheduleResponse", {"chargingSchedule.chargingSchedulePeriod[0].startPeriod": 0}),
    "chargingSchedule.startSchedule",
    NOON,
    None,
    {"scheduleStart": NOON},
)

# Charging profiles in 2.x

SCHEDULE = "chargingProfile.chargingSchedule[0]"
PERIODS = f"{SCHEDULE}.chargingSchedulePeriod"
PERIOD = f"{PERIODS}[0]"
MODE, LIMIT = f"{PERIOD}.operationMode", f"{PERIOD}.limit"
PROFILE = {
    "evseId": 1,
    PURPOSE: "TxDefaultProfile",
    KIND: "Relative",
    f"{SCHEDULE}.chargingRateUnit": "W",
    f"{PERIOD}.startPeriod": 0,
    LIMIT: 16,
}
SET = ("SetChargingProfileRequest", PROFILE)
START = ("RequestStartTransactionRequest", PROFILE | {PURPOSE: "TxProfile"})
TX = {PURPOSE: "TxProfile", TRANSACTION_ID: "t1"}
ABSOLUTE = {KIND: "Absolute", f"{SCHEDULE}.startSchedule": NOON}
CAP = ABSOLUTE | {"evseId": 0, PURPOSE: "ChargingStationMaxProfile"}
ONE_PERIOD = {"chargingRateUnit": "W", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 16}]}
TWO_PERIODS = [{"startPeriod": 0, "limit": 16}, {"startPeriod": 60, "limit": 8}]
COMPOSITE = ("GetCompositeScheduleResponse", {"status": "Accepted", "schedule": ONE_PERIOD})


def reported(path):
    return path.replace("chargingProfile.", "chargingProfile[0].", 1)


REPORT = ("ReportChargingProfilesRequest", {reported(path): value for path, value in PROFILE.items()})

case("first-period-at-0", SET, f"{PERIOD}.startPeriod", 60, 0, only=V2)
case("first-period-at-0", COMPOSITE, "schedule.chargingSchedulePeriod[0].startPeriod", 60, 0, only=V2)
case("periods-in-order", SET, f"{PERIODS}[1].startPeriod", 0, 1, {f"{PERIODS}[1].limit": 8}, only=V2)
case("stack-level", SET, "chargingProfile.stackLevel", -1, 0, only=V201)
case("stack-level", "GetChargingProfilesRequest", "chargingProfile.stackLevel", -1, 0, only=V201)
case("transaction-only-in-tx-profile", SET, TRANSACTION_ID, "t1", None, only=V2)
case(
    "recurring-needs-kind",
    SET,
    "chargingProfile.recurrencyKind",
    None,
    "Weekly",
    ABSOLUTE | {KIND: "Recurring"},
    only=V2,
)
case("remote-start-with-tx-profile", START, PURPOSE, "TxDefaultProfile", "TxProfile", only=V2)
case("remote-start-without-transaction", START, TRANSACTION_ID, "t1", None, only=V2)
case("tx-profile-needs-transaction", SET, TRANSACTION_ID, None, "t1", TX)
case("tx-profile-on-an-evse", SET, "evseId", 0, 1, TX)
case("tx-profile-on-an-evse", REPORT, "evseId", 0, 1, {reported(PURPOSE): "TxProfile"})
case("max-profile-on-evse-0", SET, "evseId", 1, 0, CAP)
case("no-external-constraints-from-csms", SET, PURPOSE, "ChargingStationExternalConstraints", CAP[PURPOSE], CAP)
case("max-profile-not-relative", SET, KIND, "Relative", Changes(ABSOLUTE), CAP | {f"{SCHEDULE}.startSchedule": None})
case("absolute-needs-start", SET, f"{SCHEDULE}.startSchedule", None, NOON, ABSOLUTE)
case(
    "absolute-needs-start",
    SET,
    f"{SCHEDULE}.startSchedule",
    None,
    NOON,
    {KIND: "Recurring", "chargingProfile.recurrencyKind": "Daily"},
)
case("relative-without-start", SET, f"{SCHEDULE}.startSchedule", NOON, None)
case("one-schedule", SET, "chargingProfile.chargingSchedule", [ONE_PERIOD] * 2, Changes(TX))
case("phase-needs-one-phase", SET, f"{PERIOD}.phaseToUse", 2, Changes({f"{PERIOD}.numberPhases": 1}))
case("phase-needs-one-phase", SET, f"{PERIOD}.phaseToUse", 2, None, {f"{PERIOD}.numberPhases": 3})
case("phase-range", SET, f"{PERIOD}.phaseToUse", 0, 1, {f"{PERIOD}.numberPhases": 1})
case("phase-range", SET, f"{PERIOD}.phaseToUse", 4, 3, {f"{PERIOD}.numberPhases": 1}, only=V201)
case("rate-has-one-decimal", SET, LIMIT, 10.66, 22000000.7)
case("rate-has-one-decimal", SET, f"{SCHEDULE}.minChargingRate", 6.05, 8.1)
MULTIPLIER = f"{SCHEDULE}.salesTariff.salesTariffEntry[0].consumptionCost[0].cost[0].amountMultiplier"
case("amount-multiplier", SET, MULTIPLIER, -4, -3)
case("amount-multiplier", SET, MULTIPLIER, 4, 3)
case("accepted-composite-has-schedule", COMPOSITE, "schedule", None, Changes(status="Rejected"))
case(
    "get-profiles-has-criterion",
    "GetChargingProfilesRequest",
    "chargingProfile.chargingProfileId",
    None,
    Changes({"chargingProfile.stackLevel": 0}),
)
CLEAR, CLEARED = "ClearChargingProfileRequest", "chargingProfileCriteria.chargingProfilePurpose"
case("clear-profiles-has-criterion", CLEAR, "chargingProfileId", None, Changes({"chargingProfileCriteria.evseId": 0}))
case("external-constraints-not-cleared", CLEAR, CLEARED, "ChargingStationExternalConstraints", "TxProfile")
case("local-generation-not-cleared", CLEAR, CLEARED, "LocalGeneration", "PriorityCharging")
case("external-limit-not-from-cso", "NotifyChargingLimitRequest", "chargingLimit.chargingLimitSource", "CSO", "EMS")
NEEDS = ("NotifyEVChargingNeedsRequest", {"evseId": 1})
AC, V2X = "chargingNeeds.acChargingParameters", "chargingNeeds.v2xChargingParameters"
case("needs-have-parameters", NEEDS, AC, None, {})
case("needs-have-parameters", NEEDS, "chargingNeeds.dcChargingParameters", {}, None, {AC: {}})
case("needs-have-parameters", NEEDS, V2X, {}, Changes({AC: None}), {AC: {}}, only=V21)

# Charging profiles in 2.1

EXTERNAL = TX | {MODE: "ExternalSetpoint", LIMIT: None}
CURVE = f"{PERIOD}.v2xFreqWattCurve"
LOCAL_FREQUENCY = {MODE: "LocalFrequency", LIMIT: None, CURVE: [{}, {}], f"{PERIOD}.v2xBaseline": 0}
SETPOINT = f"{PERIOD}.setpoint"
CENTRAL = {MODE: "CentralSetpoint", SETPOINT: 10}

case("limit-not-negative", SET, LIMIT, -0.1, 0)
case("limit-phases-need-limit", SET, f"{PERIOD}.limit_L2", 8, Changes({LIMIT: 8}), EXTERNAL)
case(
    "limit-phases-need-limit",
    "UpdateDynamicScheduleRequest",
    "scheduleUpdate.limit_L3",
    8,
    Changes({"scheduleUpdate.limit": 0}),
)
case(
    "discharge-phases-need-discharge",
    SET,
    f"{PERIOD}.dischargeLimit_L2",
    -8,
    Changes({f"{PERIOD}.dischargeLimit": -8}),
    EXTERNAL,
)
case("setpoint-phases-need-setpoint", SET, f"{PERIOD}.setpoint_L3", 8, Changes({SETPOINT: 8}), EXTERNAL)
case(
    "reactive-phases-need-reactive",
    SET,
    f"{PERIOD}.setpointReactive_L2",
    8,
    Changes({f"{PERIOD}.setpointReactive": 8}),
    EXTERNAL,
)
case("limit-phases-only-in-tx-profile", SET, f"{PERIOD}.limit_L2", 8, Changes(TX))
case("v2x-phases-only-in-tx-profile", SET, f"{PERIOD}.setpoint_L2", 8, Changes(TX), CENTRAL)
case("priority-without-duration", SET, f"{SCHEDULE}.duration", 60, None, {PURPOSE: "PriorityCharging"})
case("modes-of-priority-and-max", SET, MODE, "ExternalLimits", "ChargingOnly", {PURPOSE: "PriorityCharging"})
case("modes-of-priority-and-max", SET, MODE, "ExternalLimits", None, CAP)
case(
    "modes-of-external-constraints",
    REPORT,
    reported(MODE),
    "CentralSetpoint",
    "ExternalSetpoint",
    {reported(PURPOSE): "ChargingStationExternalConstraints"},
)
case("modes-of-local-generation", SET, MODE, "ExternalSetpoint", "ExternalLimits", {PURPOSE: "LocalGeneration"})
case("delay-only-in-tx-profiles", SET, f"{SCHEDULE}.randomizedDelay", 1, 0, CAP)
case("updates-only-if-dynamic", SET, "chargingProfile.dynUpdateInterval", 60, Changes({KIND: "Dynamic"}))
case("dynamic-has-one-period", SET, PERIODS, TWO_PERIODS, TWO_PERIODS[:1], {KIND: "Dynamic"})
case(
    "dynamic-has-one-period",
    SET,
    "chargingProfile.chargingSchedule",
    [ONE_PERIOD] * 2,
    [ONE_PERIOD],
    TX | {KIND: "Dynamic"},
)
case("charging-only-needs-limit", SET, LIMIT, None, Changes({MODE: "ExternalLimits"}))
case("charging-only-needs-limit", START, LIMIT, None, 0, {MODE: "ChargingOnly"})
case("charging-only-without-v2x", SET, f"{PERIOD}.dischargeLimit", -8, Changes(CENTRAL))
case("central-needs-setpoint", SET, SETPOINT, None, 0, CENTRAL)
case("central-frequency-is-dynamic", SET, KIND, "Relative", "Dynamic", CENTRAL | {MODE: "CentralFrequency"})
case("setpoint-within-limits", SET, SETPOINT, 17, 16, CENTRAL)
case("setpoint-within-limits", SET, SETPOINT, -9, -8, CENTRAL | {f"{PERIOD}.dischargeLimit": -8})
case("setpoint-within-limits", SET, f"{PERIOD}.setpoint_L2", 21, 20, TX | CENTRAL | {f"{PERIOD}.limit_L2": 20})
case("local-frequency-without-limits", SET, LIMIT, 16, None, LOCAL_FREQUENCY)
case("local-frequency-needs-curve", SET, CURVE, None, [{}, {}], LOCAL_FREQUENCY)
case("local-frequency-needs-curve", SET, f"{PERIOD}.v2xBaseline", None, 0, LOCAL_FREQUENCY)
case("curve-has-two-points", SET, CURVE, [{}], [{}, {}], LOCAL_FREQUENCY)
case("local-frequency-in-watts", SET, f"{SCHEDULE}.chargingRateUnit", "A", "W", LOCAL_FREQUENCY)
case("idle-without-limits", SET, LIMIT, 0, None, {MODE: "Idle"})
EV_SCHEDULE = ("NotifyEVChargingScheduleRequest", {"evseId": 1, "chargingSchedule": ONE_PERIOD})
case("ev-schedule-in-watts", EV_SCHEDULE, "chargingSchedule.chargingRateUnit", "A", "W")

# The rest of 1.6

STATUS = ("StatusNotificationRequest", {"connectorId": 1, "errorCode": "NoError", "status": "Available"})
SAMPLE, NEXT_SAMPLE = "meterValue[0].sampledValue[0]", "meterValue[1].sampledValue[0]"
METER = (
    "MeterValuesRequest",
    {"connectorId": 1, "transactionId": 7, "meterValue[0].timestamp": NOON, f"{SAMPLE}.value": "100"},
)
NEXT = {"meterValue[1].timestamp": LATER}
LIST = "localAuthorizationList"
TAGS = ("SendLocalListRequest", {"listVersion": 1, "updateType": "Differential", f"{LIST}[0].idTag": "a"})

case("printable-ascii", "AuthorizeRequest", "idTag", "Müller", " Muller~")
case("printable-ascii", "GetConfigurationRequest", "key[1]", "b\n", "b", {"key[0]": "a"})
case("connector-not-negative", STATUS, "connectorId", -1, 0)
case("connector-not-negative", "TriggerMessageRequest", "connectorId", -1, 0)
case("start-on-a-connector", "StartTransactionRequest", "connectorId", 0, 1)
case("remote-start-on-a-connector", "RemoteStartTransactionRequest", "connectorId", 0, 1)
case("unlock-a-connector", "UnlockConnectorRequest", "connectorId", 0, 1)
case("status-of-connector-0", STATUS, "status", "Charging", "Faulted", {"connectorId": 0})
case(
    "status-of-communication-error", STATUS, "status", "Faulted", "SuspendedEVSE", {"errorCode": "EVCommunicationError"}
)
case("meter-values-not-empty", METER, "meterValue", [], [{"sampledValue": [{"value": "1"}]}])
case("samples-not-empty", METER, "meterValue[0].sampledValue", [], [{"value": "1"}])
case("raw-is-a-number", METER, f"{SAMPLE}.value", "1,5", "-1.5")
case(
    "raw-is-a-number",
    METER,
    f"{SAMPLE}.value",
    "OCMF|{}",
    Changes({f"{SAMPLE}.format": "SignedData"}),
    {f"{SAMPLE}.format": "Raw"},
)
case("registers-rise", METER, f"{NEXT_SAMPLE}.value", "99.9", "100", NEXT)
case("registers-rise", METER, f"{NEXT_SAMPLE}.value", "0", Changes(transactionId=None), NEXT)
case(
    "main-registers-rise", METER, f"{NEXT_SAMPLE}.value", "99", "100", NEXT | {"connectorId": 0, "transactionId": None}
)
case(
    "registers-rise",
    METER,
    f"{NEXT_SAMPLE}.value",
    "101",
    "99",
    {"meterValue[0].timestamp": LATER, "meterValue[1].timestamp": NOON},
)
for other in ({"phase": "L1"}, {"unit": "kWh"}, {"location": "Inlet"}, {"format": "SignedData"}):
    case("registers-rise", METER, f"{NEXT_SAMPLE}.value", "1", Changes({NEXT_SAMPLE: other | {"value": "1"}}), NEXT)
case(
    "registers-rise",
    METER,
    f"{NEXT_SAMPLE}.value",
    "1",
    Changes({f"{each}.measurand": "Voltage" for each in (SAMPLE, NEXT_SAMPLE)}),
    NEXT,
)
case(
    "unknown-vendor-without-data",
    "DataTransferResponse",
    "data",
    "x",
    Changes(status="UnknownMessageId"),
    {"status": "UnknownVendorId"},
)
case("tags-unique", TAGS, f"{LIST}[1].idTag", "A", "B")
case("full-list-has-tag-info", TAGS, f"{LIST}[0].idTagInfo", None, {}, {"updateType": "Full"})
case("list-version-not-reserved", TAGS, "listVersion", 0, 1)
case("list-version-not-reserved", TAGS, "listVersion", -1, -2)
case("authorization-key-length", "ChangeConfigurationRequest", "value", "f" * 15, "f" * 16, {"key": "AuthorizationKey"})
case("authorization-key-length", "ChangeConfigurationRequest", "value", "f" * 41, "f" * 40, {"key": "authorizationkey"})

# The rest of 2.x

TOKEN = ("AuthorizeRequest", {"idToken.type": "Central"})
INFO = "idTokenInfo"
VARIABLE = {"component": {"name": "A", "evse": {"id": 1}}, "variable": {"name": "B"}}
PASSWORD = {"setVariableData[0]": {"component": {"name": "SecurityCtrlr"}, "variable": {"name": "BasicAuthPassword"}}}
ATTRIBUTE = "reportData[0].variableAttribute[0]"
NOTIFY_REPORT = ("NotifyReportRequest", {f"{ATTRIBUTE}.value": "1"})
TOKENS = (
    "SendLocalListRequest",
    {"versionNumber": 1, "updateType": "Differential", f"{LIST}[0].idToken": {"idToken": "a", "type": "Central"}},
)
EVENT = ("TransactionEventRequest", {"eventType": "Updated", "triggerReason": "MeterValuePeriodic", "timestamp": LATER})
SAMPLED = {"meterValue[0].timestamp": NOON, f"{SAMPLE}.value": 100}
EVENT_DATA = ("NotifyEventRequest", {"eventData[0].eventNotificationType": "HardWiredNotification"})
MONITOR = "setMonitoringData[0]"
MONITORING = ("SetVariableMonitoringRequest", {f"{MONITOR}.type": "Delta"})

case("integer-has-32-bits", "GetBaseReportRequest", "requestId", 2**31, 2**31 - 1)
case(
    "integer-has-32-bits", "GetChargingProfilesRequest", "chargingProfile.chargingProfileId[0]", -(2**31) - 1, -(2**31)
)
case("six-decimals", "CostUpdatedRequest", "totalCost", 0.1 + 0.2, 0.123456)
case("six-decimals", "TransactionEventResponse", "totalCost", 1e-7, 1e-6)
case("identifier-string", TOKEN, "idToken.idToken", "a b", "aZ9*-_=:+|@.")
case("identifier-string", "GetVariablesRequest", "getVariableData[0].variable.instance", "a/b", "a.b")
case("identifier-string", "SetDERControlResponse", "supersededIds[0]", "é", "e", only=V21)
case(
    "additional-identifier-string",
    TOKEN,
    "idToken.additionalInfo[0].additionalIdToken",
    "2030/01",
    Changes({"idToken.additionalInfo[0].type": "CardExpiryDate"}),
)
case("language-tag", "AuthorizeResponse", f"{INFO}.language1", "en_US", "en-US")
case("evse-from-1", "ChangeAvailabilityRequest", "evse.id", 0, 1)
case("evse-not-negative", "MeterValuesRequest", "evseId", -1, 0)
case("remote-start-on-an-evse", "RequestStartTransactionRequest", "evseId", 0, 1)
case("external-limit-on-an-evse", "NotifyChargingLimitRequest", "evseId", 0, None)
case("ev-on-an-evse", NEEDS, "evseId", 0, 1, {AC: {}})
case("ev-on-an-evse", EV_SCHEDULE, "evseId", 0, 1)
case("password-length", "SetVariablesRequest", "setVariableData[0].attributeValue", "p" * 15, "p" * 16, PASSWORD)
case("password-length", "SetVariablesRequest", "setVariableData[0].attributeValue", "p" * 65, "p" * 64, PASSWORD)
case("csr-in-pem", "SignCertificateRequest", "csr", "MIIB", "-----BEGIN CERTIFICATE REQUEST-----\nMIIB\n")
case("serial-number", "DeleteCertificateRequest", "certificateHashData.serialNumber", "0FFF", "FFF")
case("serial-number", "DeleteCertificateRequest", "certificateHashData.serialNumber", "0x1", "0")
CERTIFICATES = ("GetInstalledCertificateIdsResponse", {"status": "Accepted"})
case("accepted-certificates-are-listed", CERTIFICATES, "certificateHashData", None, [{}], only=V16)
case(
    "accepted-certificates-are-listed",
    CERTIFICATES,
    "certificateHashDataChain",
    None,
    Changes(status="NotFound"),
    only=V2,
)
case("accepted-status-has-ocsp", "GetCertificateStatusResponse", "ocspResult", None, "MA==", {"status": "Accepted"})
for other in (
    {"attributeType": "Target"},
    {"component": {"name": "A", "evse": {"id": 2}}},
    {"variable": {"name": "B", "instance": "C"}},
):
    SAME = VARIABLE | {"variable": {"name": "b"}, "attributeType": "Actual"}
    case(
        "variables-unique",
        "SetVariablesRequest",
        "setVariableData[1]",
        SAME,
        SAME | other,
        {"setVariableData[0]": VARIABLE},
    )
RESULT = "getVariableResult[0]"
case(
    "accepted-variable-has-value",
    "GetVariablesResponse",
    f"{RESULT}.attributeValue",
    None,
    "",
    {f"{RESULT}.attributeStatus": "Accepted"},
)
case(
    "unknown-variable-without-value",
    "GetVariablesResponse",
    f"{RESULT}.attributeValue",
    "",
    None,
    {f"{RESULT}.attributeStatus": "UnknownVariable"},
)
for other in (
    {f"{ATTRIBUTE}.mutability": "WriteOnly"},
    {"reportData[0].variable.name": "Power"},
    {"reportData[0].variable.name": "DischargePower"},
):
    case(
        "reported-attribute-has-value",
        NOTIFY_REPORT,
        f"{ATTRIBUTE}.value",
        None,
        Changes(other),
        {"reportData[0].component.name": "EVSE"},
    )
case(
    "write-only-without-value",
    NOTIFY_REPORT,
    f"{ATTRIBUTE}.value",
    "secret",
    "",
    {f"{ATTRIBUTE}.mutability": "WriteOnly"},
)
case(
    "list-has-values",
    NOTIFY_REPORT,
    "reportData[0].variableCharacteristics.valuesList",
    None,
    "a,b",
    {"reportData[0].variableCharacteristics.dataType": "MemberList"},
)
case("parts-count-from-0", NOTIFY_REPORT, "seqNo", -1, 0)
case("no-authorization-is-empty", TOKEN, "idToken.idToken", "a", "", {"idToken.type": "NoAuthorization"})
case(
    "second-language-needs-first", "AuthorizeResponse", f"{INFO}.language2", "de", Changes({f"{INFO}.language1": "en"})
)
case("languages-differ", "AuthorizeResponse", f"{INFO}.language2", "EN", "en-GB", {f"{INFO}.language1": "en"})
case("charging-priority", "AuthorizeResponse", f"{INFO}.chargingPriority", 10, 9)
case("charging-priority", "TransactionEventResponse", "chargingPriority", -10, -9)
case(
    "expired-certificate",
    "AuthorizeResponse",
    f"{INFO}.status",
    "Accepted",
    "Expired",
    {"certificateStatus": "CertificateExpired"},
)
case(
    "invalid-certificate",
    "AuthorizeResponse",
    f"{INFO}.status",
    "Accepted",
    "Invalid",
    {"certificateStatus": "CertificateRevoked"},
)
for other in ("ContractCancelled", Changes({f"{INFO}.status": "ConcurrentTx"})):
    case(
        "cancelled-contract", "AuthorizeResponse", "certificateStatus", "Accepted", other, {f"{INFO}.status": "Blocked"}
    )
case(
    "tokens-unique",
    TOKENS,
    f"{LIST}[1].idToken",
    {"idToken": "A", "type": "Central"},
    {"idToken": "A", "type": "Local"},
)
case("full-list-has-token-info", TOKENS, f"{LIST}[0].idTokenInfo", None, {}, {"updateType": "Full"})
case("list-version-from-1", TOKENS, "versionNumber", 0, 1)
case("reported-version-not-negative", "GetLocalListVersionResponse", "versionNumber", -1, 0)
case(
    "changed-state-is-named",
    EVENT,
    "transactionInfo.chargingState",
    None,
    "Charging",
    {"triggerReason": "ChargingStateChanged"},
)
case("triggered-event-has-state", EVENT, "transactionInfo.chargingState", None, "Idle", {"triggerReason": "Trigger"})
case("remote-start-has-id", EVENT, "transactionInfo.remoteStartId", None, 0, {"triggerReason": "RemoteStart"})
case(
    "forced-end-has-reason",
    EVENT,
    "transactionInfo.stoppedReason",
    None,
    Changes(eventType="Updated"),
    {"eventType": "Ended", "triggerReason": "RemoteStop"},
)
case(
    "samples-not-after-the-event",
    EVENT,
    "meterValue[1].timestamp",
    "2025-01-01T12:01:01Z",
    LATER,
    SAMPLED | {f"{NEXT_SAMPLE}.value": 100},
)
case("registers-rise-in-a-transaction", EVENT, f"{NEXT_SAMPLE}.value", 99, 100, SAMPLED | NEXT)
for other in ("unitOfMeasure.multiplier", 3), ("signedMeterValue", {}):
    case(
        "registers-rise-in-a-transaction",
        EVENT,
        f"{NEXT_SAMPLE}.value",
        1,
        Changes({f"{NEXT_SAMPLE}.{other[0]}": other[1]}),
        SAMPLED | NEXT,
    )
case(
    "status-trigger-names-connector",
    "TriggerMessageRequest",
    "evse.connectorId",
    None,
    1,
    {"requestedMessage": "StatusNotification", "evse.id": 1},
)
case(
    "firmware-status-has-request",
    "SignedFirmwareStatusNotificationRequest",
    "requestId",
    None,
    0,
    {"status": "Installed"},
    only=V16,
)
case(
    "firmware-status-has-request",
    "FirmwareStatusNotificationRequest",
    "requestId",
    None,
    Changes(status="Idle"),
    {"status": "Installed"},
    only=V2,
)
case(
    "signature-needs-certificate",
    "UpdateFirmwareRequest",
    "firmware.signingCertificate",
    None,
    Changes({"firmware.signature": None}),
    {"firmware.signature": "MA=="},
)
case(
    "published-has-location",
    "PublishFirmwareStatusNotificationRequest",
    "location",
    None,
    ["ftp://host/file"],
    {"status": "Published"},
)
case("md5-checksum", "PublishFirmwareRequest", "checksum", "a" * 31, "aF09" * 8)
case("md5-checksum", "UnpublishFirmwareRequest", "checksum", "g" * 32, "f" * 32)
case("accepted-log-has-name", "GetLogResponse", "filename", None, Changes(status="Rejected"), {"status": "Accepted"})
case(
    "log-status-has-request",
    "LogStatusNotificationRequest",
    "requestId",
    None,
    Changes(status="Idle"),
    {"status": "Uploading"},
)
case("severity", "SetMonitoringLevelRequest", "severity", 10, 9)
case("severity", MONITORING, f"{MONITOR}.severity", -1, 0, only=V201)
case("delta-not-negative", MONITORING, f"{MONITOR}.value", -1, Changes({f"{MONITOR}.type": "LowerThreshold"}))
case(
    "event-names-its-monitor",
    EVENT_DATA,
    "eventData[0].variableMonitoringId",
    None,
    1,
    {"eventData[0].eventNotificationType": "CustomMonitor"},
)
case("one-customer", "CustomerInformationRequest", "idToken", None, Changes(customerIdentifier="c"))
case("one-customer", "CustomerInformationRequest", "customerIdentifier", "c", None, {"idToken.type": "Central"})
case("message-id-not-negative", "SetDisplayMessageRequest", "message.id", -1, 0)
case(
    "ascii-message",
    "SetDisplayMessageRequest",
    "message.message.content",
    "5 €",
    Changes({"message.message.format": "UTF8"}),
    {"message.message.format": "ASCII"},
)

# The rest of 2.1

NETWORK = ("SetNetworkProfileRequest", {"connectionData.securityProfile": 2})
TARIFF = ("SetDefaultTariffRequest", {"tariff.currency": "EUR"})
COST = {"totalCost": {"currency": "EUR", "total": {"inclTax": 1}}}
CONDITIONS = "tariff.energy.prices[0].conditions"


def control(kind, field, **more):
    return "SetDERControlRequest", {"isDefault": True, "controlType": kind, field: {}} | more


case("profile-password-length", NETWORK, "connectionData.basicAuthPassword", "p" * 15, "p" * 16)
case("profile-identity", NETWORK, "connectionData.identity", "CP:1", "CP-1")
case(
    "failed-settlement-without-receipt",
    "NotifySettlementRequest",
    "receiptId",
    "r",
    Changes(status="Settled"),
    {"status": "Failed"},
)
case(
    "set-limit-is-named", EVENT, "transactionInfo.transactionLimit", None, {"maxCost": 5}, {"triggerReason": "LimitSet"}
)
case(
    "changed-mode-is-named",
    EVENT,
    "transactionInfo.operationMode",
    None,
    "Idle",
    {"triggerReason": "OperationModeChanged"},
)
case(
    "custom-trigger-is-named",
    "TriggerMessageRequest",
    "customTrigger",
    None,
    "Blink",
    {"requestedMessage": "CustomTrigger"},
)
case("changed-tariff-is-named", EVENT, "transactionInfo.tariffId", None, "t", {"triggerReason": "TariffChanged"})
case("running-cost-has-details", EVENT, "costDetails", None, COST, {"triggerReason": "RunningCost"})
case(
    "running-cost-without-periods",
    EVENT,
    "costDetails.chargingPeriods",
    [{}],
    Changes(eventType="Ended"),
    {"costDetails": COST},
)
case("driver-tariff-without-start", "AuthorizeResponse", "tariff.validFrom", NOON, None, {"tariff.currency": "EUR"})
case(
    "no-tariff-without-assignments",
    "GetTariffsResponse",
    "tariffAssignments",
    [{"evseIds": [1]}],
    None,
    {"status": "NoTariff"},
)
case(
    "default-tariff-has-evses",
    "GetTariffsResponse",
    "tariffAssignments[0].evseIds",
    None,
    [1],
    {"tariffAssignments[0].tariffKind": "DefaultTariff"},
)
case("price-has-amount", TARIFF, "tariff.minCost.exclTax", None, Changes({"tariff.minCost.inclTax": 0}))
case("currency-code", TARIFF, "tariff.currency", "€", "CHF")
case("currency-code", TARIFF, "tariff.currency", "97", "978")
case("time-of-day", TARIFF, f"{CONDITIONS}.endTimeOfDay", "24:00", "23:59")
case("time-of-day", TARIFF, "tariff.fixedFee.prices[0].conditions.startTimeOfDay", "8:00", "08:00")
case("date", TARIFF, f"{CONDITIONS}.validFromDate", "2025-13-01", "2025-12-31")
case("log-url", "GetLogRequest", "log.remoteLocation", "https://host/logs#a", "ftp://host/logs#a")
case("log-url", "GetLogRequest", "log.remoteLocation", "http://host/logs?to=a/", "http://host/logs/?to=a/b")
STREAM = f"{MONITOR}.periodicEventStream"
case("stream-has-parameters", MONITORING, f"{STREAM}.interval", None, Changes({f"{STREAM}.values": 60}))
case("stream-starts-at-basetime", "NotifyPeriodicEventStream", "data[0].t", 0.5, 0)
case("v2x-parameters-not-negative", NEEDS, f"{V2X}.maxDischargePower", -1, 0, {f"{V2X}.evMinEnergyRequest": -1})
case("der-parameters-not-negative", NEEDS, "chargingNeeds.derChargingParameters.maxApparentPower", -1, 0, {V2X: {}})
case("control-of-its-type", control("VoltVar", "curve"), "curve", None, {})
case("control-of-its-type", control("Gradients", "gradient"), "gradient", None, {})
case("control-of-its-type", control("FixedPFAbsorb", "fixedPFAbsorb"), "fixedPFInject", {}, None)
case(
    "default-control-without-times",
    control("FreqDroop", "freqDroop"),
    "freqDroop.duration",
    60,
    Changes(isDefault=False),
)
case(
    "scheduled-curve-has-times",
    control("VoltVar", "curve", isDefault=False),
    "curve.startTime",
    None,
    NOON,
    {"curve.duration": 60},
)
case("controls-that-are-only-defaults", control("EnterService", "enterService"), "isDefault", False, True)
case("power-factor", control("FixedPFInject", "fixedPFInject"), "fixedPFInject.displacement", 1.1, 1)
case("var-percentage", control("FixedVar", "fixedVar"), "fixedVar.setpoint", -101, -100)
DISCHARGE = control("LimitMaxDischarge", "limitMaxDischarge")
case("discharge-percentage", DISCHARGE, "limitMaxDischarge.pctMaxDischargePower", 101, 100)
case("discharge-percentage", DISCHARGE, "limitMaxDischarge.powerMonitoringMustTrip.curveData[0].y", -1, 0)
MEAN, DELAY = "curve.voltageParams.hv10MinMeanValue", "curve.voltageParams.hv10MinMeanTripDelay"
case("mean-voltage-needs-delay", control("HVMustTrip", "curve"), DELAY, None, 3, {MEAN: 253})
case("delay-needs-mean-voltage", control("HVMustTrip", "curve"), MEAN, None, 253, {DELAY: 3})
