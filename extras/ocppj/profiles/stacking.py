"""The composite schedule: which limit results from several profiles."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Final, NamedTuple

from ocppj.model.base import Model
from ocppj.profiles.schedules import (
    SECOND,
    Purpose,
    Rate,
    Schedule,
    Unit,
    check_amount,
    check_unit,
    convert,
    instant_of,
    read_schedule,
    round_down,
)

MAX_PERIODS: Final = 50_000
"""That recurrence may add in one window. A year of quarter-hours has 35,040."""
MAX_EVSES: Final = 1000
"""In the sum for EVSE 0, since their number may come from a profile that a station has reported."""


@dataclass(frozen=True, slots=True)
class Transaction:
    """A running transaction, as far as profiles depend on it."""

    id: int | str | None
    """None while a station of 1.6 waits for the reply to its StartTransaction."""
    started: datetime
    """What relative profiles count from. In 2.x that is when the EVSE was ready to deliver energy."""

    def __post_init__(self) -> None:
        instant_of(self.started)


@dataclass(frozen=True, slots=True)
class Period:
    """A stretch of a composite schedule with one limit. It lasts until the next one starts, or the window ends."""

    start_period: int
    """Seconds from the start of the window."""
    limit: float | None
    """In amperes per phase or in watts, as was asked. None if no profile applies and there is no default."""


class Allowance(NamedTuple):
    """What all the profiles together allow at one instant."""

    limit: float | None
    phases: int
    phase_to_use: int | None


def composite(
    profiles: Iterable[tuple[int, Model]],
    *,
    evse: int,
    start: datetime,
    seconds: int,
    unit: Unit = "A",
    transaction: Transaction | Mapping[int, Transaction] | None = None,
    default: float | None = None,
    evses: int | None = None,
    voltage: float = 230,
) -> list[Period]:
    """Work out the limits that a set of charging profiles puts on an EVSE during a window of time.

    Within one purpose, the highest stack level that is valid and has a period leads. A TxProfile overrules the
    defaults, and an EVSE's own default replaces that of EVSE 0 on the same level. The result is the lowest of that,
    the station's cap and the external constraints.

    Where the standard leaves room: a recurring profile is not in force before its `startSchedule`, and an EVSE's own
    default goes on replacing that of EVSE 0 after it has run out.

    Watts become amperes by their own period's `numberPhases`, or 3. Amperes become watts by the fewest phases that any
    leading period allows. Limits are rounded down to one decimal.

    Args:
        profiles: ChargingProfiles of any version, each after the EVSE or connector that it is set on.
        evse: The EVSE, or in 1.6 the connector. For 0, the limits of all EVSEs are added up and then capped.
        start: The start of the window. A change between two whole seconds from here shows at the later one.
        seconds: The length of the window.
        unit: The unit of the result and of `default`.
        transaction: The EVSE's transaction, or a mapping with that of each busy EVSE. Without one no TxProfile
            applies, and relative profiles count from `start`.
        default: The limit of an EVSE while no profile applies to it. It does not cap a profile. In the sum for
            EVSE 0, it stands for each EVSE that only the station's cap or constraints would limit.
        evses: How many EVSEs the sum for EVSE 0 has, at most 1,000. By default, up to the highest with a profile.
        voltage: The nominal voltage between a phase and neutral.

    Returns:
        The periods in order, from 0 on. Neighbours have different limits.

    Raises:
        ProfileRefused: A profile is more than a plain charging limit, such as a dynamic one or one with a setpoint.
        ValueError: An argument is out of range, or recurring profiles have more than 50,000 periods in the window.
    """
    check_amount("evse", evse)
    check_amount("seconds", seconds)
    check_amount("default", default)
    check_amount("evses", evses, may_be_zero=False)
    check_amount("voltage", voltage, may_be_zero=False)
    schedules = [read_schedule(place, profile) for place, profile in profiles]
    evses = evses or max([1, *(schedule.evse for schedule in schedules)])
    if evse == 0 and evses > MAX_EVSES:
        raise ValueError(f"the sum for EVSE 0 takes at most {MAX_EVSES:,} EVSEs")
    if isinstance(transaction, Transaction):
        transaction = dict.fromkeys([evse] if evse else range(1, evses + 1), transaction)
    first = instant_of(start)
    forecast = Forecast(schedules, evse, evses, transaction or {}, first, unit, default, voltage)
    runs = groupby(forecast.changes(first, seconds, MAX_PERIODS), key=lambda change: change[1].limit)
    return [Period(next(run)[0], limit) for limit, run in runs]


class _Stack(NamedTuple):
    """Schedules of which only one leads at a time, with the one that prevails first."""

    schedules: list[Schedule]
    transaction_start: int | None


class Forecast:
    """The profiles that bear on one EVSE, or on the whole station.

    On an idle EVSE, relative profiles count from `idle_start`. If that is None, they stay at their beginning.
    """

    def __init__(
        self,
        schedules: Sequence[Schedule],
        evse: int,
        evses: int,
        transactions: Mapping[int, Transaction],
        idle_start: int | None,
        unit: Unit,
        default: float | None,
        voltage: float,
    ) -> None:
        check_unit(unit)
        self._unit, self._default, self._voltage = unit, default, voltage
        self._is_total = evse == 0
        places = [evse] if evse else range(1, evses + 1)
        starts = {place: instant_of(transactions[place].started) for place in places if place in transactions}
        self._shared = _ceilings(schedules, 0, min(starts.values(), default=idle_start))
        self._own = [
            [
                _Stack(_for_charging(schedules, place, transactions.get(place)), starts.get(place, idle_start)),
                *_ceilings(schedules, place, starts.get(place, idle_start)),
            ]
            for place in places
        ]

    def at(self, instant: int) -> tuple[Allowance, float]:
        """What is allowed at an instant, and the next instant when that may change."""
        edges = [math.inf]

        def leaders(stacks: list[_Stack]) -> Iterator[Rate]:
            for stack in stacks:
                for schedule in stack.schedules:
                    rate, edge = schedule.at(instant, stack.transaction_start)
                    edges.append(edge)
                    if rate is not None:
                        yield rate
                        break

        shared, own = list(leaders(self._shared)), [list(leaders(stacks)) for stacks in self._own]
        if self._is_total:
            limit, phases = self._total(shared, own)
            phase_to_use = _phase_to_use(shared)
        else:
            rates = shared + own[0]
            phases, phase_to_use = _fewest_phases(rates), _phase_to_use(rates)
            limit = self._lowest(rates, phases, self._default)
        return Allowance(None if limit is None else round_down(limit), phases, phase_to_use), min(edges)

    def changes(self, start: int, seconds: int, max_periods: int) -> Iterator[tuple[int, Allowance]]:
        """Each whole second of a window at which the allowance is new. Raises ValueError if they could be too many."""
        end = start + int(seconds) * SECOND
        stacks = [*self._shared, *(stack for own in self._own for stack in own)]
        schedules = {id(schedule): schedule for stack in stacks for schedule in stack.schedules}.values()
        if sum(schedule.repeated_periods(start, end) for schedule in schedules) > max_periods:
            raise ValueError(
                f"the profiles have more than {max_periods:,} periods in the window: ask for a shorter one"
            )
        second, previous = 0, None
        while second < seconds:
            allowance, edge = self.at(start + second * SECOND)
            if allowance != previous:
                yield second, allowance
            if edge == math.inf:
                return
            second, previous = -((start - int(edge)) // SECOND), allowance

    def _total(self, shared: list[Rate], own: list[list[Rate]]) -> tuple[float | None, int]:
        """The sum over the EVSEs under the station's own limits, and the most phases that any EVSE may use."""
        phases = [_fewest_phases(shared + rates) for rates in own]
        limits = [self._lowest(rates, count, self._default) for rates, count in zip(own, phases, strict=True)]
        total = None if None in limits else sum(limit or 0 for limit in limits)
        bounds = (total, self._lowest(shared, max(phases), None))
        return min((bound for bound in bounds if bound is not None), default=None), max(phases)

    def _lowest(self, rates: list[Rate], phases: int, default: float | None) -> float | None:
        limits = (
            convert(rate.limit, rate.unit, self._unit, self._voltage, phases if rate.unit == "A" else rate.phases)
            for rate in rates
        )
        return min(limits, default=default)


def belongs_to(schedule: Schedule, transaction: Transaction | None) -> bool:
    """Whether a TxProfile is for this transaction. One that names none is for whichever is running."""
    named = schedule.transaction_id
    return transaction is not None and (named is None or str(named) == str(transaction.id))


def _stacked(schedules: Sequence[Schedule], evse: int, purpose: Purpose) -> list[Schedule]:
    """The highest level first, and on one level the one that was given last."""
    found = (each for each in reversed(schedules) if (each.evse, each.purpose) == (evse, purpose))
    return sorted(found, key=lambda each: -each.stack_level)


def _ceilings(schedules: Sequence[Schedule], evse: int, transaction_start: int | None) -> list[_Stack]:
    stacks = (_stacked(schedules, evse, "cap"), _stacked(schedules, evse, "external"))
    return [_Stack(stack, transaction_start) for stack in stacks if stack]


def _for_charging(schedules: Sequence[Schedule], evse: int, transaction: Transaction | None) -> list[Schedule]:
    """The transaction's own profiles, and under them the defaults."""
    own = _stacked(schedules, evse, "default")
    replaced = {each.stack_level for each in own}
    inherited = [each for each in _stacked(schedules, 0, "default") if each.stack_level not in replaced]
    defaults = sorted(own + inherited, key=lambda each: -each.stack_level)
    return [each for each in _stacked(schedules, evse, "transaction") if belongs_to(each, transaction)] + defaults


def _fewest_phases(rates: list[Rate]) -> int:
    return min((rate.phases for rate in rates), default=3)


def _phase_to_use(rates: list[Rate]) -> int | None:
    return next((rate.phase_to_use for rate in rates if rate.phase_to_use), None)
