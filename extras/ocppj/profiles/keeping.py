"""A station's installed profiles: the rules that depend on them, and the handler that answers for them."""

import math
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any, Final, TypeAlias, cast

import anyio

from ocppj.model.base import Model
from ocppj.model.errors import CallError, OcppError
from ocppj.model.handlers import BINDINGS, Context, CsmsPeer, StationHandler
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Version
from ocppj.profiles.schedules import (
    SECOND,
    ProfileRefused,
    Schedule,
    Unit,
    check_amount,
    check_unit,
    convert,
    instant_of,
    read_schedule,
)
from ocppj.profiles.setting import request_for, wire_id
from ocppj.profiles.stacking import Allowance, Forecast, Transaction, belongs_to
from ocppj.rules import violations
from ocppj.session.record import PeerLog

MAX_ANSWER: Final = 1024
"""Periods in the answer to GetCompositeSchedule. It is what the schema of 2.1 allows."""

_ACTIONS: Final = ("SetChargingProfile", "ClearChargingProfile", "GetCompositeSchedule", "GetChargingProfiles")
_UNKNOWN_EVSE: Final = "UnknownEvse"
_LASTING: Final = Tolerance.PRECISION | Tolerance.LONG_STRINGS | Tolerance.UNKNOWN_ENUMS
"""Deviations that are still in a profile after it was read with a tolerance."""

# Any: a message of some version, which this layer cannot name.
_AnyMessage: TypeAlias = Any


def _now() -> datetime:
    return datetime.now(UTC)


class Profiles:
    """The charging profiles of one station, with the transactions that they depend on.

    Its `handler` rejects a GetCompositeSchedule whose answer would have over 1,024 periods.

    Args:
        version: The version that the station speaks.
        evses: How many EVSEs it has, or in 1.6 connectors. They are numbered from 1.
        max_stack_level: The highest stack level that it takes.
        max_periods: The most periods that it takes in one schedule.
        max_profiles: The most profiles that it holds. When it is full, those that have run out make room.
        units: The units that it takes. GetCompositeSchedule is answered in the first, unless it names another.
        phase_switching: Whether it can obey `phaseToUse`.
        voltage: The nominal voltage between a phase and neutral.
        rated_amps: What GetCompositeSchedule reports for an EVSE while no profile limits it.
        rated_watts: The same in watts. By default, `rated_amps` on three phases.
        installed: The profiles to begin with, as `installed` takes them.
        store: A function that gets the new value of `installed` at each change, before that is answered. If it
            raises, no profile is installed or cleared.
        clock: Gives the present time, with a zone.

    Raises:
        ProfileRefused: One of `installed` cannot be held.
        ValueError: An argument is out of range.
    """

    def __init__(
        self,
        version: Version,
        *,
        evses: int = 1,
        max_stack_level: int = 8,
        max_periods: int = 24,
        max_profiles: int = 100,
        units: Sequence[Unit] = ("A", "W"),
        phase_switching: bool = False,
        voltage: float = 230,
        rated_amps: float = 32,
        rated_watts: float | None = None,
        installed: Iterable[tuple[int, Model | Mapping[str, object]]] = (),
        store: Callable[[Sequence[tuple[int, Model]]], object] | None = None,
        clock: Callable[[], datetime] = _now,
    ) -> None:
        if not isinstance(version, Version):
            raise TypeError("the first argument is a version, such as v16.VERSION")
        for name, amount in {"evses": evses, "max_periods": max_periods, "max_profiles": max_profiles}.items():
            check_amount(name, amount, may_be_zero=False)
        check_amount("voltage", voltage, may_be_zero=False)
        check_amount("max_stack_level", max_stack_level)
        check_amount("rated_amps", rated_amps)
        check_amount("rated_watts", rated_watts)
        if not units:
            raise ValueError('units needs "A", "W" or both')
        for unit in units:
            check_unit(unit)
        self._version, self._is_16 = version, version.name == "1.6"
        self._evses, self._units, self._voltage = evses, tuple(units), voltage
        self._max_stack_level, self._max_periods, self._max_profiles = max_stack_level, max_periods, max_profiles
        self._phase_switching = phase_switching
        self._rated = {"A": rated_amps, "W": rated_watts or convert(rated_amps, "A", "W", voltage, 3)}
        self._store, self._clock = store, clock
        self._transactions: dict[int, Transaction] = {}
        self._waiting: set[anyio.Event] = set()
        self._schedules = self._load(installed)
        self.handler: StationHandler = _handler_class(version)(self)
        """For a `Station`: SetChargingProfile, ClearChargingProfile, GetCompositeSchedule and GetChargingProfiles."""

    @property
    def installed(self) -> Sequence[tuple[int, Model]]:
        """Each profile after the EVSE that it is set on, as `composite` takes them.

        Assign to it to load profiles that were stored, or to add or remove the station's own external constraints. A
        profile may then also be what its `to_dict` gave. A stored TxProfile applies once `start` names its
        transaction. One that names none is only kept if a transaction is running already. The source of an external
        constraint is reported as `Other`.
        """
        return _pairs(self._schedules)

    @installed.setter
    def installed(self, profiles: Iterable[tuple[int, Model | Mapping[str, object]]]) -> None:
        self._keep(self._load(profiles))

    def install(self, request: Model) -> None:
        """Install the profile of a SetChargingProfile, in place of any that it replaces.

        Args:
            request: A SetChargingProfileRequest of this station's version.

        Raises:
            ProfileRefused: The request breaks one of `ocppj.rules`, asks for more than the station supports, or
                conflicts with its profiles or transactions. Nothing has changed.
        """
        if not isinstance(request, self._version.actions["SetChargingProfile"].request):
            raise TypeError(f"expected a SetChargingProfileRequest of OCPP {self._version.name}, got {type(request)}")
        new = self._read(request)
        for violation in violations(request):
            code = "InvalidSchedule" if "chargingSchedule" in violation.path else "InvalidProfile"
            raise ProfileRefused(code, str(violation))
        self._check_support(new)
        if new.purpose == "transaction" and not belongs_to(new, self._transactions.get(new.evse)):
            raise ProfileRefused("TxNotFound", f"the profile's transaction is not running on EVSE {new.evse}")
        others = [old for old in self._schedules if not self._replaces(new, old)]
        if not self._is_16:
            for old in others:
                _check_beside(new, old)
        if len(others) >= self._max_profiles:
            now = instant_of(self._clock())
            others = [old for old in others if old.at(now, None) != (None, math.inf)]
        self._check_room(len(others) + 1)
        self._keep([*others, new])

    def start(self, evse: int, transaction: Transaction, profile: Model | None = None) -> None:
        """Say that a transaction has begun. In 1.6, call it again with the same `started` once its id is known.

        Args:
            evse: Where it runs. The TxProfiles of any other transaction there are dropped.
            transaction: Its id and start.
            profile: The ChargingProfile that came with a remote start, if any.

        Raises:
            ProfileRefused: `profile` was refused. The transaction has begun without it.
            ValueError: The station has no such EVSE.
        """
        self._check_evse(evse, lowest=1)
        old = self._transactions.get(evse)
        if old is not None and (old.started != transaction.started if old.id is None else old.id != transaction.id):
            self.stop(evse)
        self._transactions[evse] = transaction
        self._drop_orphans(evse)
        if profile is not None:
            if read_schedule(evse, profile).purpose != "transaction":
                raise ProfileRefused("InvalidProfile", "the profile of a remote start must be a TxProfile")
            named = {} if transaction.id is None else {"transactionId": wire_id(self._version, transaction.id)}
            self.install(request_for(self._version, evse, profile.to_dict() | named, _LASTING))

    def stop(self, evse: int) -> None:
        """Say that an EVSE has no transaction any more, and drop its TxProfiles.

        Args:
            evse: Where the transaction ran.

        Raises:
            ValueError: The station has no such EVSE.
        """
        self._check_evse(evse, lowest=1)
        self._transactions.pop(evse, None)
        self._drop_orphans(evse)

    def limit(self, evse: int, *, at: datetime | None = None, unit: Unit = "A") -> float | None:
        """The limit of an EVSE. The station's cap bounds each EVSE, and sharing it out is up to the station.

        Args:
            evse: The EVSE, or 0 for the limit of all together.
            at: The moment. By default, now.
            unit: Amperes per phase, or watts.

        Returns:
            The limit, rounded down to one decimal, or None if no profile applies.

        Raises:
            ValueError: The station has no such EVSE.
        """
        return self._allowance(evse, at, unit)[0].limit

    def phases(self, evse: int, *, at: datetime | None = None) -> tuple[int, int | None]:
        """The phases that the profiles allow an EVSE.

        Args:
            evse: The EVSE.
            at: The moment. By default, now.

        Returns:
            How many it may use, and the one that it must use, or None if it may choose.

        Raises:
            ValueError: The station has no such EVSE.
        """
        allowance, _ = self._allowance(evse, at, "A")
        return allowance.phases, allowance.phase_to_use

    async def watch(self, evse: int, *, unit: Unit = "A") -> AsyncGenerator[float | None, None]:
        """Give an EVSE's limit at once, and again whenever it or the `phases` change, by a call or by the time.

        It sleeps in between, so it does not notice that the clock is set. A reader that was busy gets the limit of the
        present, and not those that it missed.

        Args:
            evse: The EVSE, or 0 for the limit of all together.
            unit: Amperes per phase, or watts.

        Yields:
            What `limit` returns.

        Raises:
            ValueError: The station has no such EVSE.
        """
        previous = None
        while True:
            allowance, seconds = self._allowance(evse, None, unit)
            if allowance != previous:
                previous = allowance
                yield allowance.limit
                continue
            self._waiting.add(changed := anyio.Event())
            try:
                with anyio.move_on_after(seconds):
                    await changed.wait()
            finally:
                self._waiting.discard(changed)

    def _allowance(self, evse: int, at: datetime | None, unit: Unit) -> tuple[Allowance, float]:
        """With the seconds for which it holds at least."""
        self._check_evse(evse)
        instant = instant_of(moment := at or self._clock())
        allowance, edge = self._forecast(evse, moment, None, unit, None).at(instant)
        return allowance, (edge - instant) / SECOND

    def _forecast(self, evse: int, at: datetime, idle_start: int | None, unit: Unit, default: float | None) -> Forecast:
        # If the clock has been set back, a running transaction must not escape its relative profiles.
        running = {
            place: Transaction(each.id, min(each.started, at, key=instant_of))
            for place, each in self._transactions.items()
        }
        return Forecast(self._schedules, evse, self._evses, running, idle_start, unit, default, self._voltage)

    def _keep(self, schedules: list[Schedule]) -> None:
        if self._store is not None:
            self._store(_pairs(schedules))
        self._schedules = schedules
        self._wake()

    def _wake(self) -> None:
        for changed in self._waiting:
            changed.set()

    def _drop_orphans(self, evse: int) -> None:
        self._wake()
        running = self._transactions.get(evse)
        kept = [
            each
            for each in self._schedules
            if (each.evse, each.purpose) != (evse, "transaction") or belongs_to(each, running)
        ]
        if len(kept) < len(self._schedules):
            self._schedules = kept  # even if `store` fails, they must not pass to the next transaction
            self._keep(kept)

    def _load(self, profiles: Iterable[tuple[int, Model | Mapping[str, object]]]) -> list[Schedule]:
        """The rules for a request are not applied again: what was accepted once must go on loading."""
        plain = ((evse, each.to_dict() if isinstance(each, Model) else each) for evse, each in profiles)
        schedules = [self._read(request_for(self._version, evse, each, _LASTING)) for evse, each in plain]
        if len({each.id for each in schedules}) < len(schedules):
            raise ProfileRefused("DuplicateProfile", "two profiles have the same id")
        self._check_room(len(schedules))
        return [
            each
            for each in schedules
            if each.purpose != "transaction" or each.transaction_id is not None or each.evse in self._transactions
        ]

    def _read(self, request: _AnyMessage) -> Schedule:
        evse = request.connector_id if self._is_16 else request.evse_id
        self._check_evse(evse)
        return read_schedule(evse, request.cs_charging_profiles if self._is_16 else request.charging_profile)

    def _replaces(self, new: Schedule, old: Schedule) -> bool:
        if self._is_16 and (new.evse, new.purpose, new.stack_level) == (old.evse, old.purpose, old.stack_level):
            return True
        return new.id == old.id and old.purpose != "external"

    def _check_evse(self, evse: int, *, lowest: int = 0) -> None:
        if not lowest <= evse <= self._evses:
            raise ProfileRefused(_UNKNOWN_EVSE, f"the EVSE or connector must be from {lowest} to {self._evses}")

    def _check_room(self, count: int) -> None:
        if count > self._max_profiles:
            raise ProfileRefused("OutOfMemory", f"the station holds at most {self._max_profiles} profiles")

    def _check_unit(self, unit: str) -> None:
        if unit not in self._units:
            raise ProfileRefused("UnsupportedRateUnit", f"the station only takes {' and '.join(self._units)}")

    def _check_support(self, new: Schedule) -> None:
        self._check_unit(new.rates[0].unit)
        if not 0 <= new.stack_level <= self._max_stack_level:
            raise ProfileRefused("InvalidStackLevel", f"stackLevel must be from 0 to {self._max_stack_level}")
        if len(new.rates) > self._max_periods:
            raise ProfileRefused("TooManyElements", f"a schedule may have at most {self._max_periods} periods")
        if _phases_named(new) and not self._phase_switching:
            raise ProfileRefused("InvalidSchedule", "the station cannot switch phases, so it cannot obey phaseToUse")


def _pairs(schedules: list[Schedule]) -> list[tuple[int, Model]]:
    return [(each.evse, each.profile) for each in schedules]


def _phases_named(schedule: Schedule) -> set[int]:
    return {rate.phase_to_use for rate in schedule.rates if rate.phase_to_use is not None}


def _check_beside(new: Schedule, old: Schedule) -> None:
    """In 2.x, a profile may not leave it open which of two prevails."""
    if new.id == old.id:
        raise ProfileRefused("InvalidProfileId", "the id is that of an external constraint (K01.FR.05)")
    if new.evse and old.evse and new.evse != old.evse:
        return
    if (new.purpose, new.stack_level) == (old.purpose, old.stack_level):
        cause = f"profile {old.id} on EVSE {old.evse} has the same purpose and stack level"
        if new.evse != old.evse:
            raise ProfileRefused("DuplicateProfile", f"{cause} (K01.FR.{53 if new.evse else 52})")
        if new.purpose == "transaction":
            raise ProfileRefused("DuplicateProfile", f"{cause} (K01.FR.39)")
        if new.is_valid_with(old):
            raise ProfileRefused("DuplicateProfile", f"{cause}, and is valid at the same time (K01.FR.06)")
    both_apply = new.purpose != old.purpose and {new.purpose, old.purpose} != {"default", "transaction"}
    ours, theirs = _phases_named(new), _phases_named(old)
    if both_apply and ours and theirs and len(ours | theirs) > 1 and new.is_valid_with(old):
        raise ProfileRefused("PhaseConflict", f"profile {old.id} has another phaseToUse")


class _Answers:
    """The methods of a station's handler. `_handler_class` adds the protocols of one version."""

    def __init__(self, profiles: Profiles) -> None:
        self._profiles = profiles
        self._log = PeerLog("")

    async def on_set_charging_profile(self, request: Model, context: Context[object]) -> Model:
        try:
            self._profiles.install(request)
        except ProfileRefused as refusal:
            if self._profiles._is_16 and refusal.reason_code == _UNKNOWN_EVSE:  # erratum 3.39
                raise CallError("PropertyConstraintViolation", refusal.cause) from None
            return self._rejection("SetChargingProfile", refusal, context)
        return self._response("SetChargingProfile", status="Accepted")

    async def on_clear_charging_profile(self, request: _AnyMessage, context: Context[object]) -> Model:
        profiles = self._profiles
        wanted, criteria = (
            (request.id, request)
            if profiles._is_16
            else (request.charging_profile_id, request.charging_profile_criteria)
        )
        kept = [
            each
            for each in profiles._schedules
            if each.purpose == "external" or not (_matches(each, criteria) if wanted is None else each.id == wanted)
        ]
        if len(kept) == len(profiles._schedules):
            return self._response("ClearChargingProfile", status="Unknown")
        profiles._keep(kept)
        return self._response("ClearChargingProfile", status="Accepted")

    async def on_get_composite_schedule(self, request: _AnyMessage, context: Context[object]) -> Model:
        profiles, now = self._profiles, self._profiles._clock()
        evse = request.connector_id if profiles._is_16 else request.evse_id
        unit = request.charging_rate_unit or profiles._units[0]
        try:
            periods = self._periods(evse, now, request.duration, unit)
        except ProfileRefused as refusal:
            return self._rejection("GetCompositeSchedule", refusal, context)
        schedule = {"duration": request.duration, "charging_rate_unit": unit, "charging_schedule_period": periods}
        if profiles._is_16:  # erratum 3.57 leaves startSchedule out
            fields = {"connector_id": evse, "schedule_start": now, "charging_schedule": schedule}
        else:
            fields = {"schedule": schedule | {"evse_id": evse, "schedule_start": now}}
        return self._response("GetCompositeSchedule", status="Accepted", **fields)

    async def on_get_charging_profiles(self, request: _AnyMessage, context: Context[CsmsPeer[object]]) -> Model:
        criteria = request.charging_profile
        found = [
            each
            for each in self._profiles._schedules
            if request.evse_id in (None, each.evse)
            and _matches(each, criteria)
            and each.id in (criteria.charging_profile_id or [each.id])
            and _source(each) in (criteria.charging_limit_source or [_source(each)])
        ]
        if found:
            context.after_reply(self._report, context, request.request_id, found)
        return self._response("GetChargingProfiles", status="Accepted" if found else "NoProfiles")

    async def _report(self, context: Context[CsmsPeer[object]], request_id: int, found: list[Schedule]) -> None:
        """One profile to a message, so that none is much longer than the request that brought it."""
        report: _AnyMessage = self._profiles._version.actions["ReportChargingProfiles"].request
        for each in found:
            fields = {"evse_id": each.evse, "charging_limit_source": _source(each), "charging_profile": [each.profile]}
            try:
                await context.peer.call(report(request_id=request_id, tbc=each is not found[-1], **fields))
            except OcppError as error:
                self._log.warning("a report was cut short: %s", error, identity=context.identity)
                return

    def _periods(self, evse: int, now: datetime, seconds: int, unit: Unit) -> list[dict[str, float | None]]:
        profiles = self._profiles
        profiles._check_evse(evse)
        profiles._check_unit(unit)
        if seconds < 1:
            raise ProfileRefused("ValueOutOfRange", "the duration must be above 0")
        forecast = profiles._forecast(evse, now, instant_of(now), unit, profiles._rated[unit])
        try:  # the profiles may have more periods than the answer, since some lie under others
            changes = list(forecast.changes(instant_of(now), seconds, 4 * MAX_ANSWER))
        except ValueError:
            changes = []
        if not 0 < len(changes) <= MAX_ANSWER:
            raise ProfileRefused("TooManyElements", "the schedule has too many periods: ask for a shorter duration")
        return [
            {"start_period": second, "limit": each.limit}
            | ({"number_phases": each.phases} if each.phases < 3 else {})
            | ({"phase_to_use": each.phase_to_use} if each.phase_to_use else {})
            for second, each in changes
        ]

    def _rejection(self, action: str, refusal: ProfileRefused, context: Context[object]) -> Model:
        self._log.warning("rejected %s: %s", action, refusal, identity=context.identity)
        if self._profiles._is_16:
            return self._response(action, status="Rejected")
        reason = {"reason_code": refusal.reason_code, "additional_info": refusal.cause[:512]}
        return self._response(action, status="Rejected", status_info=reason)

    def _response(self, action: str, **fields: object) -> Model:
        return cast(type[Model], self._profiles._version.actions[action].response)(**fields)


@cache
def _handler_class(version: Version) -> Callable[[Profiles], StationHandler]:
    protocols = [cls for cls, bound in BINDINGS.items() if bound.version is version and bound.action.name in _ACTIONS]
    return type("ProfilesHandler", (_Answers, *protocols), {})


def _matches(schedule: Schedule, criteria: Model | None) -> bool:
    """Whether it has every property that a ClearChargingProfile or GetChargingProfiles names."""
    asked = {} if criteria is None else vars(criteria)
    actual = {
        "connector_id": schedule.evse,
        "evse_id": schedule.evse,
        "stack_level": schedule.stack_level,
        "charging_profile_purpose": vars(schedule.profile)["charging_profile_purpose"],
    }
    return all(asked.get(name) in (None, value) for name, value in actual.items())


def _source(schedule: Schedule) -> str:
    return "Other" if schedule.purpose == "external" else "CSO"
