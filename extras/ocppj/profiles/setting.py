"""A SetChargingProfile from one number."""

from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING, Any, Final, cast

from ocppj.model.base import Model
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import FromCsms, Version
from ocppj.profiles.schedules import Unit, check_amount, check_unit, convert, instant_of, round_down
from ocppj.rules import violations

if TYPE_CHECKING:
    # Any: the version is known only at run time, and `call` checks it then. Every version's response has a status.
    class _Response(Any):  # type: ignore[misc]
        status: str

    class _Command(Model, FromCsms[Any, _Response], frozen=True): ...


_LONG_AGO: Final = "2000-01-01T00:00:00Z"
"""A cap needs a start. With this one it is in force at once, even on a charger whose clock is behind."""


def set_limit(
    version: Version,
    *,
    evse: int = 0,
    amps: float | None = None,
    watts: float | None = None,
    unit: Unit | None = None,
    transaction_id: int | str | None = None,
    cap: bool = False,
    daily: tuple[time, time] | None = None,
    zone: tzinfo | None = None,
    at: datetime | None = None,
    voltage: float = 230,
    phases: int = 3,
    stack_level: int | None = None,
    profile_id: int | None = None,
) -> "_Command":
    """Make the SetChargingProfile that sets one limit, rounded down to one decimal.

    The profile's id follows from its EVSE, purpose and stack level. So a new limit for the same place replaces the
    earlier one, and leaves the others alone.

    Args:
        version: The station's version, such as `connection.version`.
        evse: The EVSE, or in 1.6 the connector. A default on 0 applies to each of them.
        amps: The limit in amperes per phase. Give either this or `watts`.
        watts: The limit in watts, over all phases.
        unit: The unit that the charger takes. By default, that of the limit.
        transaction_id: Makes it a TxProfile, which ends with this transaction. Otherwise it is a TxDefaultProfile.
        cap: Makes it the limit for all EVSEs together: a ChargePointMaxProfile or ChargingStationMaxProfile.
        daily: The clock times from which and until which the limit applies each day. They may span midnight. A station
            repeats the profile every 24 hours, so when the clocks change it is off by that hour until it is set again.
        zone: The time zone of `daily`.
        at: The moment whose offset from UTC `daily` uses, and from which it is in force. By default, now.
        voltage: The nominal voltage between a phase and neutral, for converting.
        phases: The phases to convert by. With 1 or 2, the profile also allows the charger no more than those.
        stack_level: From 0 to 99. By default 0, but 1 for the default of a single EVSE, since 2.x refuses that on the
            level of a default for all. Pass 0 for a charger that has no other level.
        profile_id: An id of your own, in place of `1000 * evse + 10 * stack_level` plus 1 for a cap, 2 for a default
            or 3 for a TxProfile.

    Returns:
        The SetChargingProfileRequest of `version`. It breaks none of `ocppj.rules`.

    Raises:
        ValueError: An argument is out of range, or the arguments do not go together.
    """
    if not isinstance(version, Version):
        raise TypeError("the first argument is a version, such as connection.version or v16.VERSION")
    if cap and transaction_id is not None:
        raise ValueError("a cap is for the whole station, and has no transaction_id")
    if stack_level is None:
        stack_level = 1 if evse and transaction_id is None else 0
    if stack_level not in range(100):
        raise ValueError(f"stack_level must be from 0 to 99, not {stack_level}")
    check_amount("evse", evse)

    is_16 = version.name == "1.6"
    if cap:
        purpose, digit = "ChargePointMaxProfile" if is_16 else "ChargingStationMaxProfile", 1
    else:
        purpose, digit = ("TxDefaultProfile", 2) if transaction_id is None else ("TxProfile", 3)
    if profile_id is None:
        profile_id = 1000 * evse + 10 * stack_level + digit
    profile: dict[str, object] = {"stackLevel": stack_level, "chargingProfilePurpose": purpose}
    if transaction_id is not None:
        profile["transactionId"] = wire_id(version, transaction_id)

    schedule = _one_period(amps, watts, unit, voltage, phases)
    if daily is not None:
        profile |= {"chargingProfileKind": "Recurring", "recurrencyKind": "Daily"}
        schedule |= _each_day(*daily, zone, at or datetime.now(UTC))
    elif zone is not None or at is not None:
        raise ValueError("zone and at only go with daily")
    else:
        profile["chargingProfileKind"] = "Absolute" if cap else "Relative"
        schedule |= {"startSchedule": _LONG_AGO} if cap else {}

    if is_16:
        profile |= {"chargingProfileId": profile_id, "chargingSchedule": schedule}
    else:
        profile |= {"id": profile_id, "chargingSchedule": [schedule | {"id": profile_id}]}
    request = request_for(version, evse, profile)
    for violation in violations(request):
        raise ValueError(f"{violation.cause} ({violation.source})")
    return cast("_Command", request)


def request_for(version: Version, evse: int, profile: object, tolerance: Tolerance = Tolerance.NONE) -> Model:
    """The SetChargingProfileRequest for a profile in wire form."""
    names = ("connectorId", "csChargingProfiles") if version.name == "1.6" else ("evseId", "chargingProfile")
    payload = dict(zip(names, (evse, profile), strict=True))
    return version.actions["SetChargingProfile"].request.from_dict(payload, tolerance=tolerance)


def wire_id(version: Version, transaction_id: int | str) -> int | str:
    """A transaction's id is an integer in 1.6, and a string after that."""
    text = str(transaction_id)
    return int(text) if version.name == "1.6" and text.removeprefix("-").isdecimal() else text


def _one_period(
    amps: float | None, watts: float | None, unit: Unit | None, voltage: float, phases: int
) -> dict[str, object]:
    given: Unit
    if amps is not None and watts is None:
        amount, given = amps, "A"
    elif watts is not None and amps is None:
        amount, given = watts, "W"
    else:
        raise ValueError("give either amps or watts")
    unit = given if unit is None else unit
    check_unit(unit)
    check_amount("the limit", amount)
    check_amount("voltage", voltage, may_be_zero=False)
    if phases not in (1, 2, 3):
        raise ValueError(f"phases must be 1, 2 or 3, not {phases}")
    period = {"startPeriod": 0, "limit": round_down(convert(amount, given, unit, voltage, phases))}
    if phases != 3:  # three are assumed anyway, and a DC charger may refuse the field
        period["numberPhases"] = phases
    return {"chargingRateUnit": str(unit), "chargingSchedulePeriod": [period]}


def _each_day(begin: time, end: time, zone: tzinfo | None, at: datetime) -> dict[str, object]:
    """It starts on the day before, because a recurring profile is not in force before its start."""
    if zone is None or begin.tzinfo or end.tzinfo:
        raise ValueError('daily takes two times without a zone, and zone=, such as ZoneInfo("Europe/Berlin")')
    instant_of(at)
    local = at.astimezone(zone)
    day, offset = local.date() - timedelta(days=1), timezone(local.utcoffset() or timedelta())
    start = datetime.combine(day, begin, offset)
    duration = (datetime.combine(day, end, offset) - start).seconds  # modulo a day
    if not duration:
        raise ValueError("daily needs two different times; leave it out for the whole day")
    return {"startSchedule": start.astimezone(UTC).isoformat(), "duration": duration}
