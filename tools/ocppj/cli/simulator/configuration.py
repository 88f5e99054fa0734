"""The keys and variables of a simulated station: those that it obeys, and all that the standard requires of it."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from ocppj.charger import Settings
from ocppj.cli.simulator.messages import MODEL, VENDOR
from ocppj.cli.simulator.state import (
    AMPS,
    CONNECTOR_TYPE,
    CONNECTORS,
    ENERGY,
    PHASES,
    POWER,
    UNITS,
    VOLTS,
    ChargerState,
    Connector,
)
from ocppj.model.version import Version
from ocppj.profiles import Profiles
from ocppj.roles.station import Station
from ocppj.session.limits import Limits
from ocppj.v16 import keys
from ocppj.v21 import variables

# Any: keys and variables, each with a value of its own type. Those of 2.1 serve for 2.0.1 and for any bindings too.
_Defaults: TypeAlias = dict[Any, Any]

MAX_STACK_LEVEL, MAX_PERIODS, MAX_PROFILES = 100, 1024, 100
MAX_LIST_LENGTH = 10_000
MAX_ITEMS = 1000
SLOT = "0"

_COMM, _AUTH, _TX = variables.OCPPCommCtrlr, variables.AuthCtrlr, variables.TxCtrlr
_SAMPLED, _ALIGNED = variables.SampledDataCtrlr, variables.AlignedDataCtrlr
_LIST, _SMART, _SECURITY = variables.LocalAuthListCtrlr, variables.SmartChargingCtrlr, variables.SecurityCtrlr


class Twins(NamedTuple):
    """One setting, as the key of 1.6 and the variable of 2.x."""

    key: Any
    variable: Any

    def of(self, version: Version) -> Any:
        return self.key if version.name == "1.6" else self.variable


SAMPLE_INTERVAL = Twins(keys.METER_VALUE_SAMPLE_INTERVAL, _SAMPLED.TX_UPDATED_INTERVAL)
MEASURANDS = Twins(keys.METER_VALUES_SAMPLED_DATA, _SAMPLED.TX_UPDATED_MEASURANDS)
START_MEASURANDS = Twins(keys.STOP_TXN_SAMPLED_DATA, _SAMPLED.TX_STARTED_MEASURANDS)
END_MEASURANDS = Twins(keys.STOP_TXN_SAMPLED_DATA, _SAMPLED.TX_ENDED_MEASURANDS)
ALIGNED_INTERVAL = Twins(keys.CLOCK_ALIGNED_DATA_INTERVAL, _ALIGNED.INTERVAL)
ALIGNED_MEASURANDS = Twins(keys.METER_VALUES_ALIGNED_DATA, _ALIGNED.MEASURANDS)
AUTHORIZE_REMOTE_START = Twins(keys.AUTHORIZE_REMOTE_TX_REQUESTS, _AUTH.AUTHORIZE_REMOTE_START)
STOP_ON_INVALID_ID = Twins(keys.STOP_TRANSACTION_ON_INVALID_ID, _TX.STOP_TX_ON_INVALID_ID)
LIST_ENABLED = Twins(keys.LOCAL_AUTH_LIST_ENABLED, _LIST.ENABLED)
PRE_AUTHORIZE = Twins(keys.LOCAL_PRE_AUTHORIZE, _AUTH.LOCAL_PRE_AUTHORIZE)
ATTEMPTS = Twins(keys.TRANSACTION_MESSAGE_ATTEMPTS, _COMM.MESSAGE_ATTEMPTS_TRANSACTION_EVENT)
RETRY_INTERVAL = Twins(keys.TRANSACTION_MESSAGE_RETRY_INTERVAL, _COMM.MESSAGE_ATTEMPT_INTERVAL_TRANSACTION_EVENT)


def new_profiles(version: Version) -> Profiles:
    return Profiles(
        version,
        evses=CONNECTORS,
        max_stack_level=MAX_STACK_LEVEL,
        max_periods=MAX_PERIODS,
        max_profiles=MAX_PROFILES,
        voltage=VOLTS,
        rated_amps=AMPS,
    )


def new_settings(version: Version, station: Station, url: str, state: ChargerState, profiles: Profiles) -> Settings:
    scenario = state.scenario
    shared = {
        Twins(keys.HEARTBEAT_INTERVAL, _COMM.HEARTBEAT_INTERVAL): 300,
        SAMPLE_INTERVAL: math.ceil(scenario.interval) or 10,
        MEASURANDS: [ENERGY, POWER],
        ALIGNED_INTERVAL: 0,
        ALIGNED_MEASURANDS: [ENERGY],
        AUTHORIZE_REMOTE_START: True,
        STOP_ON_INVALID_ID: True,
        LIST_ENABLED: True,
        PRE_AUTHORIZE: False,
        ATTEMPTS: 3 if scenario.stays else 1,
        RETRY_INTERVAL: 1,
        Twins(keys.WEB_SOCKET_PING_INTERVAL, _COMM.WEB_SOCKET_PING_INTERVAL): int(station.ping_interval),
        Twins(keys.AUTHORIZATION_KEY, _SECURITY.BASIC_AUTH_PASSWORD): "",
        Twins(keys.CONNECTION_TIME_OUT, _TX.EV_CONNECTION_TIME_OUT): 60,
        Twins(keys.LOCAL_AUTHORIZE_OFFLINE, _AUTH.LOCAL_AUTHORIZE_OFFLINE): False,
        Twins(keys.RESET_RETRIES, _COMM.RESET_RETRIES): 1,
        Twins(keys.STOP_TRANSACTION_ON_EV_SIDE_DISCONNECT, _TX.STOP_TX_ON_EV_SIDE_DISCONNECT): True,
        Twins(keys.UNLOCK_CONNECTOR_ON_EV_SIDE_DISCONNECT, _COMM.UNLOCK_ON_EV_SIDE_DISCONNECT): True,
        Twins(keys.STOP_TXN_ALIGNED_DATA, _ALIGNED.TX_ENDED_MEASURANDS): [],
        Twins(keys.SEND_LOCAL_LIST_MAX_LENGTH, _LIST.ITEMS_PER_MESSAGE): MAX_LIST_LENGTH,
        Twins(keys.RESERVE_CONNECTOR_ZERO_SUPPORTED, variables.ReservationCtrlr.NON_EVSE_SPECIFIC): False,
        Twins(keys.CHARGE_PROFILE_MAX_STACK_LEVEL, _SMART.PROFILE_STACK_LEVEL): MAX_STACK_LEVEL,
        Twins(keys.CHARGING_SCHEDULE_MAX_PERIODS, _SMART.PERIODS_PER_SCHEDULE): MAX_PERIODS,
    }
    values = {setting.of(version): value for setting, value in shared.items()}
    if version.name == "1.6":
        values |= _keys()
        ranges: _Defaults = dict.fromkeys((keys.STOP_TXN_SAMPLED_DATA, keys.STOP_TXN_ALIGNED_DATA), (0, 0))
    else:
        values |= _variables(version, station, url, state, profiles)
        ranges = dict.fromkeys((_SAMPLED.TX_ENDED_INTERVAL, _ALIGNED.TX_ENDED_INTERVAL), (0, 0))
        ranges |= {_LIST.ENTRIES: (0, MAX_LIST_LENGTH), _SMART.ENTRIES_CHARGING_PROFILES: (0, MAX_PROFILES)}
        ranges |= {_SECURITY.CERTIFICATE_ENTRIES: (0, 0), _COMM.NETWORK_CONFIGURATION_PRIORITY: (1, 1)}
        ranges |= {_at(variables.EVSE.POWER, evse=each.id): (0, AMPS * VOLTS * PHASES) for each in state.connectors}
    return Settings(
        version,
        {_narrowed(setting): value for setting, value in values.items()},
        ranges=ranges,
        check=lambda setting, value: "Accepted" if _is_measured(setting, value) else "Rejected",
        on_change=lambda *_: state.changed(),
    )


@cache
def _narrowed(setting: Any) -> Any:
    """With only the options that the station has."""
    options = {"TimeSource": ["RealTimeClock"], "NetworkConfigurationPriority": [SLOT]}.get(setting.name)
    if ENERGY in setting.kind.options:
        options = list(UNITS)
    return replace(setting, kind=keys.list_of(*options)) if options else setting


@cache
def _at(variable: Any, **place: object) -> Any:
    """One copy serves the whole fleet."""
    return variable.at(**place)


def _is_measured(setting: Any, value: Any) -> bool:
    """`Settings` lets a measurand name a phase, and this meter has none."""
    return ENERGY not in setting.kind.options or set(value) <= set(UNITS)


def _fixed(value: object) -> Callable[[], object]:
    """For a setting that a CSMS could otherwise change."""
    return lambda: value


def _keys() -> _Defaults:
    return {
        keys.NUMBER_OF_CONNECTORS: CONNECTORS,
        keys.SUPPORTED_FEATURE_PROFILES: keys.SUPPORTED_FEATURE_PROFILES.kind.options,
        keys.CONNECTOR_PHASE_ROTATION: [f"{number}.RST" for number in range(CONNECTORS + 1)],
        keys.GET_CONFIGURATION_MAX_KEYS: MAX_ITEMS,
        keys.METER_VALUES_SAMPLED_DATA_MAX_LENGTH: len(UNITS),
        keys.METER_VALUES_ALIGNED_DATA_MAX_LENGTH: len(UNITS),
        keys.STOP_TXN_SAMPLED_DATA: [],
        keys.STOP_TXN_SAMPLED_DATA_MAX_LENGTH: 0,
        keys.STOP_TXN_ALIGNED_DATA_MAX_LENGTH: 0,
        keys.LOCAL_AUTH_LIST_MAX_LENGTH: MAX_LIST_LENGTH,
        keys.CHARGING_SCHEDULE_ALLOWED_CHARGING_RATE_UNIT: ["Current", "Power"],
        keys.MAX_CHARGING_PROFILES_INSTALLED: MAX_PROFILES,
    }


def _variables(version: Version, station: Station, url: str, state: ChargerState, profiles: Profiles) -> _Defaults:
    whole, data, network = variables.ChargingStation, variables.DeviceDataCtrlr, variables.NetworkConfiguration
    size, timeout = Limits().message_size, math.ceil(state.scenario.timeout)
    security = (3 if station.password is None else 2) if url.lower().startswith("wss") else int(bool(station.password))
    values: _Defaults = {
        whole.MODEL: _fixed(MODEL),
        whole.VENDOR_NAME: _fixed(VENDOR),
        whole.AVAILABLE: True,
        whole.AVAILABILITY_STATE: lambda: state.whole().availability,
        whole.SUPPLY_PHASES: PHASES,
        whole.ALLOW_NEW_SESSIONS_PENDING_FIRMWARE_UPDATE: _fixed(True),
        _COMM.RETRY_BACK_OFF_WAIT_MINIMUM: int(station.backoff.wait_minimum),
        _COMM.RETRY_BACK_OFF_RANDOM_RANGE: int(station.backoff.random_range),
        _COMM.RETRY_BACK_OFF_REPEAT_TIMES: station.backoff.repeat_times,
        _COMM.MESSAGE_TIMEOUT_DEFAULT: timeout,
        _COMM.FILE_TRANSFER_PROTOCOLS: ["HTTP", "HTTPS"],
        _COMM.ACTIVE_NETWORK_PROFILE: int(SLOT),
        _COMM.NETWORK_CONFIGURATION_PRIORITY: [SLOT],
        _COMM.NETWORK_PROFILE_CONNECTION_ATTEMPTS: 3,
        _COMM.OFFLINE_THRESHOLD: 0,
        data.ITEMS_PER_MESSAGE_GET_REPORT: MAX_ITEMS,
        data.ITEMS_PER_MESSAGE_GET_VARIABLES: MAX_ITEMS,
        data.ITEMS_PER_MESSAGE_SET_VARIABLES: MAX_ITEMS,
        data.BYTES_PER_MESSAGE_GET_REPORT: size,
        data.BYTES_PER_MESSAGE_GET_VARIABLES: size,
        data.BYTES_PER_MESSAGE_SET_VARIABLES: size,
        variables.ClockCtrlr.DATE_TIME: lambda: datetime.now(UTC),
        variables.ClockCtrlr.TIME_SOURCE: ["RealTimeClock"],
        _SECURITY.ORGANIZATION_NAME: VENDOR,
        _SECURITY.CERTIFICATE_ENTRIES: 0,
        _SECURITY.SECURITY_PROFILE: security,
        _TX.TX_START_POINT: _fixed(["PowerPathClosed"]),
        _TX.TX_STOP_POINT: _fixed(["PowerPathClosed"]),
        _SAMPLED.TX_STARTED_MEASURANDS: [ENERGY],
        _SAMPLED.TX_ENDED_MEASURANDS: [ENERGY, POWER],
        _SAMPLED.TX_ENDED_INTERVAL: 0,
        _ALIGNED.TX_ENDED_INTERVAL: 0,
        _LIST.AVAILABLE: True,
        _LIST.ENTRIES: lambda: len(state.local_list),
        _LIST.BYTES_PER_MESSAGE: size,
        variables.ReservationCtrlr.AVAILABLE: True,
        variables.ReservationCtrlr.ENABLED: _fixed(True),
        _SMART.AVAILABLE: True,
        _SMART.ENABLED: _fixed(True),
        _SMART.RATE_UNIT: ["A", "W"],
        _SMART.ENTRIES_CHARGING_PROFILES: lambda: len(profiles.installed),
        _SMART.LIMIT_CHANGE_SIGNIFICANCE: 0,
    }
    for connector in state.connectors:
        values |= _evse(connector)
    if version.name != "2.0.1":
        values[_AUTH.SUPPORTED_ID_TOKEN_TYPES] = _AUTH.SUPPORTED_ID_TOKEN_TYPES.kind.options
        slot: _Defaults = {
            network.OCPP_CSMS_URL: url.partition("?")[0][:2000],
            network.OCPP_INTERFACE: "Wired0",
            network.OCPP_TRANSPORT: "JSON",
            network.OCPP_VERSION: "OCPP21",
            network.MESSAGE_TIMEOUT: timeout,
            network.SECURITY_PROFILE: security,
            network.VPN_ENABLED: False,
            network.APN_ENABLED: False,
            variables.WriteOnlyVariable("NetworkConfiguration", "BasicAuthPassword", variables.TEXT): "",
        }
        values |= {_at(each, component_instance=SLOT): _fixed(value) for each, value in slot.items()}
    return values


def _evse(connector: Connector) -> _Defaults:
    evse, plug = variables.EVSE, variables.Connector
    of_evse: _Defaults = {
        evse.AVAILABLE: True,
        evse.AVAILABILITY_STATE: lambda: connector.availability,
        evse.SUPPLY_PHASES: PHASES,
        evse.POWER: lambda: int(connector.watts),
    }
    of_plug: _Defaults = {
        plug.AVAILABLE: True,
        plug.AVAILABILITY_STATE: lambda: connector.availability,
        plug.SUPPLY_PHASES: PHASES,
        plug.CONNECTOR_TYPE: CONNECTOR_TYPE,
    }
    values = {_at(each, evse=connector.id): value for each, value in of_evse.items()}
    return values | {_at(each, evse=connector.id, connector=1): value for each, value in of_plug.items()}
