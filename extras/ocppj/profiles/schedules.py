"""One charging profile of any version, as a limit over time.

Instants and lengths of time are whole microseconds here. Unlike datetimes, these never overflow, and a change of the
clocks does not affect their differences.
"""

import math
import sys
from bisect import bisect_right
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Final, Literal, NamedTuple, TypeAlias

from ocppj.model.base import Model
from ocppj.model.errors import OcppError, quote

Unit: TypeAlias = Literal["A", "W"]
"""Amperes per phase, or watts over all phases."""
Purpose: TypeAlias = Literal["cap", "external", "default", "transaction"]

SECOND: Final = 1_000_000
DAY: Final = 86_400 * SECOND

PURPOSES: Final[dict[str, Purpose]] = {
    "ChargePointMaxProfile": "cap",
    "ChargingStationMaxProfile": "cap",
    "ChargingStationExternalConstraints": "external",
    "TxDefaultProfile": "default",
    "TxProfile": "transaction",
}
_CYCLES: Final = {"Daily": DAY, "Weekly": 7 * DAY}
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN: Final = {
    *("id", "charging_profile_id", "charging_profile_kind", "charging_profile_purpose", "charging_schedule"),
    *("stack_level", "recurrency_kind", "transaction_id", "valid_from", "valid_to", "custom_data"),
    *("charging_rate_unit", "charging_schedule_period", "duration", "start_schedule", "min_charging_rate"),
    *("sales_tariff", "start_period", "limit", "number_phases", "phase_to_use", "operation_mode"),
}
"""The fields of a plain charging limit. Any other is refused, so that what a later schema adds is not ignored."""


class ProfileRefused(OcppError, ValueError):
    """A charging profile that cannot be installed or worked out. Its text says why.

    Args:
        reason_code: The standard's name for the reason, such as `DuplicateProfile`.
        cause: The reason in words.
    """

    def __init__(self, reason_code: str, cause: str) -> None:
        super().__init__(reason_code, cause)
        self.reason_code = reason_code
        """What a station of 2.x puts into `statusInfo.reasonCode`."""
        self.cause = cause
        """The reason in words. It is safe to log."""

    def __str__(self) -> str:
        return self.cause


class Rate(NamedTuple):
    """What one period of a schedule allows."""

    limit: float
    unit: Unit
    phases: int
    phase_to_use: int | None


@dataclass(frozen=True, slots=True)
class Schedule:
    """A profile together with the EVSE that it is set on, in a form that is the same for every version."""

    evse: int
    profile: Model
    id: int
    purpose: Purpose
    stack_level: int
    transaction_id: int | str | None
    valid_from: float
    valid_to: float
    start: int | None
    """None if it counts from the start of the transaction."""
    duration: float
    cycle: int | None
    """The time after which it starts again."""
    offsets: list[int]
    """When each of `rates` begins, counted from the start."""
    rates: list[Rate]

    def at(self, instant: int, transaction_start: int | None) -> tuple[Rate | None, float]:
        """What it allows at an instant, or None if it is not in force, and the next instant when that may change.

        With no `transaction_start`, it is what a transaction would get that began at the instant.
        """
        start = transaction_start if self.start is None else self.start
        if start is None:
            return self.at(instant, instant)[0], min(
                edge for edge in (self.valid_from, self.valid_to, math.inf) if edge > instant
            )
        if instant >= self.valid_to:
            return None, math.inf
        if instant < (first := max(start, self.valid_from)):
            return None, first
        if self.cycle:
            start = instant - (instant - start) % self.cycle
        end = min(self.valid_to, start + self.cycle if self.cycle else math.inf)
        if instant - start >= self.duration:
            return None, end if self.cycle else math.inf
        begun = bisect_right(self.offsets, instant - start)
        length = min([self.duration, *self.offsets[begun : begun + 1]])
        return self.rates[begun - 1] if begun else None, min(end, start + length)

    def repeated_periods(self, first: int, last: int) -> int:
        """Roughly how many periods its recurrence adds between two instants, without going through them."""
        begin = max(first, self.valid_from, first if self.start is None else self.start)
        return int(max(0, min(last, self.valid_to) - begin) // self.cycle) * len(self.rates) if self.cycle else 0

    def is_valid_with(self, other: "Schedule") -> bool:
        """Whether there is an instant at which both are valid."""
        return max(self.valid_from, other.valid_from) < min(self.valid_to, other.valid_to)


def read_schedule(evse: int, profile: Model) -> Schedule:
    """Raises `ProfileRefused` for a profile that is more than a charging limit, or that has no one meaning."""
    if not isinstance(profile, Model) or "charging_schedule" not in vars(profile):
        raise TypeError(f"expected a ChargingProfile, got a {type(profile).__name__}")
    fields = vars(profile)
    purpose, kind = fields["charging_profile_purpose"], fields["charging_profile_kind"]
    if purpose not in PURPOSES:
        raise ProfileRefused("UnsupportedPurpose", f"the purpose {quote(str(purpose))} is not supported")
    if kind not in ("Absolute", "Recurring", "Relative"):
        raise ProfileRefused("UnsupportedKind", f"the kind {quote(str(kind))} is not supported")
    if kind == "Recurring" and fields["recurrency_kind"] not in _CYCLES:
        raise ProfileRefused("InvalidProfile", "a Recurring profile needs the recurrencyKind Daily or Weekly")
    _require_plain(profile, "InvalidProfile")

    schedule = _only_schedule(fields["charging_schedule"])
    periods = sorted(schedule.charging_schedule_period, key=lambda period: period.start_period)
    offsets = [_length(period.start_period) for period in periods]
    duration = math.inf if schedule.duration is None else _length(schedule.duration)
    cycle = _CYCLES[fields["recurrency_kind"]] if kind == "Recurring" else None
    if cycle and offsets == [0] and duration >= cycle:  # it never changes, so a long window need not cost more
        cycle, duration = None, math.inf
    has_start = kind != "Relative" and schedule.start_schedule is not None
    return Schedule(
        evse=evse,
        profile=profile,
        id=fields["charging_profile_id" if "charging_profile_id" in fields else "id"],
        purpose=PURPOSES[purpose],
        stack_level=fields["stack_level"],
        transaction_id=fields["transaction_id"],
        valid_from=-math.inf if fields["valid_from"] is None else instant_of(fields["valid_from"]),
        valid_to=math.inf if fields["valid_to"] is None else instant_of(fields["valid_to"]),
        start=instant_of(schedule.start_schedule) if has_start else None,
        duration=duration,
        cycle=cycle,
        offsets=offsets,
        rates=[_rate(period, schedule.charging_rate_unit, PURPOSES[purpose]) for period in periods],
    )


# Any, here and in `_rate`: a model of some version, which this layer cannot name.
def _only_schedule(schedules: Any) -> Any:
    if not isinstance(schedules, Model) and len(schedules) != 1:
        cause = f"the profile has {len(schedules)} schedules, and a choice among schedules is not supported"
        raise ProfileRefused("InvalidSchedule", cause)
    schedule: Any = schedules if isinstance(schedules, Model) else schedules[0]
    _require_plain(schedule, "InvalidSchedule")
    if schedule.charging_rate_unit not in ("A", "W"):
        raise ProfileRefused("UnsupportedRateUnit", "the unit is neither A nor W")
    if not schedule.charging_schedule_period:
        raise ProfileRefused("InvalidSchedule", "the schedule has no periods")
    return schedule


def _rate(period: Any, unit: Unit, purpose: Purpose) -> Rate:
    mode = vars(period).get("operation_mode")
    if mode not in (None, "ChargingOnly") and (mode, purpose) != ("ExternalLimits", "external"):
        raise ProfileRefused("InvalidOperationMode", f"the operationMode {quote(str(mode))} is not supported")
    _require_plain(period, "InvalidSchedule")
    if period.limit is None or period.limit < 0:
        raise ProfileRefused("InvalidSchedule", "each period needs a limit of 0 or more")
    if period.number_phases not in (None, 1, 2, 3):
        raise ProfileRefused("InvalidSchedule", "numberPhases must be 1, 2 or 3")
    return Rate(period.limit, unit, period.number_phases or 3, vars(period).get("phase_to_use"))


def _require_plain(part: Model, reason_code: str) -> None:
    for name, value in vars(part).items():
        is_off = value is None or value is False or (name, value) == ("randomized_delay", 0)
        if name not in _PLAIN and not is_off:
            wire_name = type(part).model_fields[name].alias or name
            code = "PhaseConflict" if name in ("limit_l2", "limit_l3") else reason_code
            raise ProfileRefused(code, f"{wire_name} is not supported: only plain charging limits are")


def _length(seconds: int) -> int:
    """The schemas put no bound on an integer. More than the calendar holds is as good as for ever."""
    return max(-(10**12), min(seconds, 10**12)) * SECOND


def instant_of(moment: datetime) -> int:
    """A datetime as microseconds since 1970."""
    if moment.utcoffset() is None:
        raise ValueError("a datetime needs a time zone")
    return (moment - _EPOCH) // timedelta(microseconds=1)


def convert(limit: float, unit: Unit, wanted: Unit, voltage: float, phases: int) -> float:
    """Amperes are per phase, and watts are the total."""
    if unit == wanted:
        return limit
    return limit * voltage * phases if wanted == "W" else limit / (voltage * phases)


def round_down(limit: float) -> float:
    """To one decimal. The error of binary floats is taken out first, so that 32 / 3 A are 7360 W and not 7359.9."""
    if limit >= 1e11:  # twelve digits no longer reach the first decimal
        return float(math.floor(min(limit, sys.float_info.max)))
    return math.floor(float(f"{limit * 10:.12g}")) / 10


def check_unit(unit: object) -> None:
    if unit not in ("A", "W"):
        raise ValueError(f'the unit is "A" or "W", not {unit!r}')


def check_amount(name: str, amount: float | None, *, may_be_zero: bool = True) -> None:
    if amount is not None and not (0 <= amount < math.inf and (amount or may_be_zero)):
        raise ValueError(f"{name} must be a finite number {'of 0 or more' if may_be_zero else 'above 0'}, not {amount}")
