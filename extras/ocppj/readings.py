"""Meter data of any version: each sample as one flat record, and the energy that a transaction delivered."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from decimal import MAX_PREC, Context, Decimal, localcontext
from enum import StrEnum
from typing import Any, Final, NamedTuple

from ocppj.model.base import Model

__all__ = ["DeliveredEnergy", "Doubt", "Reading", "delivered", "readings"]

_REGISTER: Final = "Energy.Active.Import.Register"
_NUMBER: Final = re.compile(r"([+-]?(?:\d{1,400}(?:\.\d{0,400})?|\.\d{1,400}))(?:[eE]([+-]?\d{1,20}))?", re.ASCII)
_MAGNITUDE: Final = 400
"""Powers of ten either way, a little more than a float has. A value beyond that is no measurement, and is costly."""
_UNITS: Final = {
    **{unit.lower(): (unit, 0) for unit in ("Wh", "W", "varh", "var", "VAh", "VA", "Celsius")},
    **{f"k{unit}".lower(): (unit, 3) for unit in ("Wh", "W", "varh", "var", "VAh", "VA")},
    "celcius": ("Celsius", 0),
}
"""In lower case, since 2.x's unit is free text and none of these can be taken for another."""


@dataclass(frozen=True, slots=True)
class Reading:
    """One sample of a meter, in a base unit and with the standard's defaults filled in.

    Its strings equal the members of any version's enums.
    """

    timestamp: datetime
    """The time of the MeterValue that the sample is in."""
    measurand: str
    """What was measured. The default is `Energy.Active.Import.Register`."""
    phase: str | None
    """The phase, such as `L1` or `L1-N`, or None for the total of all phases."""
    location: str
    """Where it was measured. The default is `Outlet`."""
    context: str
    """Why it was measured, such as `Transaction.Begin`. The default is `Sample.Periodic`."""
    value: Decimal | None
    """The exact value in `unit`, with 2.x's multiplier applied.

    It is None for 1.6's signed data, for text that is not a finite number, and beyond 10 to the power of 400 or -400.
    A signed 2.x sample still has a plain value.
    """
    unit: str | None
    """The base unit: kWh, kW, kvarh, kvar, kVAh, kVA and mHz lose their prefix, and Celcius becomes Celsius.

    If the sample states no unit, it is Wh for an energy measurand, and otherwise None.
    """
    sample: Model = field(repr=False)
    """The SampledValue as it came."""


def readings(request: Model) -> list[Reading]:
    """List the meter samples in a request.

    Args:
        request: A MeterValues, StopTransaction or TransactionEvent of any version. Any other message has no samples.

    Returns:
        A `Reading` for each sample, in the order of the message.

    Raises:
        TypeError: If `request` is not a model.
    """
    if not isinstance(request, Model):
        raise TypeError(f"expected an OCPP request, got a {type(request).__name__}")
    groups = vars(request).get("meter_value") or vars(request).get("transaction_data") or ()
    return [_reading(group.timestamp, sample) for group in groups for sample in group.sampled_value]


# Any: a SampledValue of some version, which this layer cannot name.
def _reading(timestamp: datetime, sample: Any) -> Reading:
    fields, measurand = vars(sample), str(sample.measurand or _REGISTER)
    measure = fields.get("unit_of_measure")
    stated, multiplier = (measure.unit, measure.multiplier or 0) if measure else (fields.get("unit"), 0)
    is_energy = measurand.startswith(("Energy.", "EnergyRequest."))
    stated = str(stated or "").strip()
    unit, prefix = _base_unit(stated) if stated else ("Wh" if is_energy else None, 0)
    return Reading(
        timestamp,
        measurand,
        sample.phase and str(sample.phase),
        str(sample.location or "Outlet"),
        str(sample.context or "Sample.Periodic"),
        None if fields.get("format") == "SignedData" else _exact(str(sample.value), multiplier + prefix),
        unit,
        sample,
    )


def _base_unit(unit: str) -> tuple[str, int]:
    """With the power of ten that leads to it."""
    return ("Hz", -3) if unit == "mHz" else _UNITS.get(unit.lower(), (unit, 0))


def _exact(text: str, power: int) -> Decimal | None:
    """Put together from its digits, since arithmetic would round to the precision of the caller's decimal context."""
    match = _NUMBER.fullmatch(text.strip())
    if match is None:
        return None
    sign, digits, places = Decimal(match[1]).as_tuple()
    exponent = int(places) + int(match[2] or 0) + power
    if not any(digits):
        return Decimal(0)
    if abs(exponent + len(digits)) > _MAGNITUDE:
        return None
    return Decimal((sign, digits + (0,) * max(exponent, 0), min(exponent, 0)))


# The energy of a transaction

_BEGIN: Final = "Transaction.Begin"
_END: Final = "Transaction.End"
_LOCATIONS: Final = ("Outlet", "Cable", "Body", "Inlet", "EV")
"""The best meter first. One that is upstream of the station measures other loads too."""
_TOTAL: Final = ""
_PHASES: Final = {None: _TOTAL} | {name: line for line in ("L1", "L2", "L3") for name in (line, f"{line}-N")}
_SAME_MOMENT: Final = 5
"""The seconds that a station may take to read the registers of its phases, one after another."""
_SLACK: Final = 60
"""The seconds by which a reading's time may be off."""


class Doubt(StrEnum):
    """A reason for a person to look at a transaction before it is billed."""

    ID_REUSED = "id reused"
    """The messages are of several transactions: they have different 2.x ids, or start or end at different times."""
    NO_START = "no start"
    """There is no StartTransaction or Started event."""
    NO_READING = "no reading"
    """The meter was not read at the start, or at the end."""
    MISSING_PHASE = "missing phase"
    """The meter has a register for each phase, and one of them was not read at the start, or at the end."""
    READINGS_DIFFER = "readings differ"
    """The station gave different readings for the start, or for the end. The earliest counts."""
    METER_WENT_BACK = "meter went back"
    """A reading is lower than an earlier one."""
    METER_JUMPED = "meter jumped"
    """The meter rose by more than `max_watts` could deliver in the time, with a minute added."""


@dataclass(frozen=True, slots=True)
class DeliveredEnergy:
    """The energy of one transaction, as far as its messages tell. Bill it only if it is final and has no doubts."""

    wh: Decimal | None
    """The energy in Wh, so far if the transaction is running. It is None if it is unknown, and never negative."""
    is_final: bool
    """Whether the transaction has ended."""
    doubts: tuple[Doubt, ...]
    """The reasons not to trust `wh`, in the order in which `Doubt` lists them."""
    start_wh: Decimal | None
    """The meter at the start, if it is known."""
    end_wh: Decimal | None
    """The meter at the end, if it is known. While the transaction runs, it is the latest reading."""


def delivered(messages: Iterable[Model], *, max_watts: float | Decimal = 4_000_000) -> DeliveredEnergy:
    """Work out how much energy a transaction delivered, from the register `Energy.Active.Import.Register`.

    In 1.6 the energy lies between `meterStart` and `meterStop`. In 2.x it lies between the readings marked
    `Transaction.Begin` and `Transaction.End`, in whichever event. Without a mark, the first reading of the Started
    event or the last of the Ended event counts. The readings in between must agree with the two ends.

    Only one meter is used: the first of Outlet, Cable, Body, Inlet and EV that has a reading. Where it gives no total,
    its phases are added up. A negative value is no reading. In a 1.6 transaction that has ended, it is no doubt if
    the samples count from 0 and the two ends do not, or the other way round, unless they show another energy.

    Args:
        messages: One transaction's StartTransaction, MeterValues and StopTransaction, or its TransactionEvents. They
            may be in any order, and repeated.
        max_watts: The most power that the station could deliver. A station's own rating catches more faults than the
            default, which is above that of any charger.

    Returns:
        The energy, whether it is final, and any doubts about it.

    Raises:
        TypeError: If one of the messages is not a model.
        ValueError: If `max_watts` is not above 0.
    """
    if math.isnan(max_watts) or max_watts <= 0:
        raise ValueError(f"max_watts must be above 0, not {max_watts}")
    with localcontext(Context(prec=MAX_PREC)):  # the caller's context may round, and this one never divides
        return _Metering(messages, Decimal(max_watts)).energy()


class _Sample(NamedTuple):
    """A reading of one energy register. Equal ones are the same reading, whichever messages they came in."""

    at: float
    phase: str
    wh: Decimal
    context: str
    location: str


class _Level(NamedTuple):
    """What the whole meter showed at one time."""

    at: float
    wh: Decimal
    phases: frozenset[str] = frozenset({_TOTAL})
    """The registers that `wh` is the sum of."""


@dataclass(slots=True)
class _Boundary:
    """What the messages that start a transaction say, or those that end it."""

    times: set[float] = field(default_factory=set)
    stated: set[_Level] = field(default_factory=set)
    """1.6's `meterStart` or `meterStop`."""
    samples: set[_Sample] = field(default_factory=set)


class _Metering:
    """One run of `delivered`. The messages go into sets, so that neither their order nor a repeat can matter."""

    def __init__(self, messages: Iterable[Model], max_watts: Decimal) -> None:
        self.max_watts = max_watts
        self.opening, self.closing = _Boundary(), _Boundary()
        self.samples: set[_Sample] = set()
        self.ids: set[str] = set()
        self.steps: set[int] = set()
        self.doubts: set[Doubt] = set()
        for message in messages:
            self._add(message)
        self.location = min((each.location for each in self.samples), key=_LOCATIONS.index, default=_LOCATIONS[0])
        self.samples = {each for each in self.samples if each.location == self.location}
        self.lines = frozenset(each.phase for each in self.samples) - {_TOTAL}
        self.is_16 = not self.ids
        step = min(self.steps, default=1)
        self.rounding = step if any(each.phase == _TOTAL for each in self.samples) else step * len(self.lines)
        """The Wh by which a sample may differ from another reading of the same level. Each phase is rounded apart."""

    def _add(self, message: Model) -> None:
        samples = set()
        for each in readings(message):
            is_register = (each.measurand, each.unit) == (_REGISTER, "Wh") and each.location in _LOCATIONS
            if is_register and each.phase in _PHASES and each.value is not None and each.value >= 0:
                at = each.timestamp.timestamp()
                samples.add(_Sample(at, _PHASES[each.phase], each.value, each.context, each.location))
                self.steps.add(_step(each))
        self.samples |= samples
        fields = vars(message)
        if "transaction_info" in fields:
            self.ids.add(fields["transaction_info"].transaction_id)
        for side, meter, event in ((self.opening, "meter_start", "Started"), (self.closing, "meter_stop", "Ended")):
            if meter in fields or fields.get("event_type") == event:
                side.times.add(at := fields["timestamp"].timestamp())
                side.samples |= samples
                if fields.get(meter, -1) >= 0:
                    side.stated.add(_Level(at, Decimal(fields[meter])))

    def energy(self) -> DeliveredEnergy:
        is_final = bool(self.closing.times)
        # Some 1.6 stations stamp a StopTransaction anew for each try. Its meter tells whether it is the same stop.
        if len(self.ids) > 1 or len(self.opening.times) > 1 or (len(self.closing.times) > 1 and not self.is_16):
            self.doubts.add(Doubt.ID_REUSED)
        if not self.opening.times:
            self.doubts.add(Doubt.NO_START)
        start, end = self._level_at(self.opening, _BEGIN), self._level_at(self.closing, _END)
        wh = None
        if start:
            if end and start.at >= end.at:  # as when both readings came under the timestamp of the end
                start = start._replace(at=min(self.opening.times | {start.at}))
            if end and self.is_16 and self._counts_apart(start, end):
                self.samples.clear()
            between = self._between(start, end)
            self._check_ends(start, end)
            self._check_course(start, [*between, end] if end else between)
            if end and end.wh < start.wh:  # the two ends are rounded alike
                self.doubts.add(Doubt.METER_WENT_BACK)
            elif end or (between and not is_final):
                end = end or between[-1]
                wh = _plain(max(end.wh - start.wh, Decimal(0))) if end.wh >= start.wh - self.rounding else None
        doubts = tuple(doubt for doubt in Doubt if doubt in self.doubts)
        return DeliveredEnergy(wh, is_final, doubts, start and _plain(start.wh), end and _plain(end.wh))

    def _level_at(self, side: _Boundary, mark: str) -> _Level | None:
        """The meter at the start or at the end."""
        found = sorted(side.stated) if self.is_16 else _levels(each for each in self.samples if each.context == mark)
        if not found and not self.is_16:
            unmarked = _levels(each for each in side.samples & self.samples if each.context not in (_BEGIN, _END))
            found = [each for each in unmarked if each.at == unmarked[0 if mark == _BEGIN else -1].at]
            if found and all(abs(found[0].at - at) > _SLACK for at in side.times):
                self.doubts.add(Doubt.NO_READING)  # it is from the middle of the transaction
        whole = [each for each in found if self._is_whole(each)]
        if not whole and (found or side.times):
            self.doubts.add(Doubt.MISSING_PHASE if found else Doubt.NO_READING)
        elif len({each.wh for each in whole}) > 1 or (whole and whole[0] != found[0]):
            self.doubts.add(Doubt.READINGS_DIFFER)
        return whole[0] if whole else None

    def _is_whole(self, level: _Level) -> bool:
        return level.phases in ({_TOTAL}, self.lines)

    def _whole_levels(self, samples: list[_Sample]) -> list[_Level]:
        """The totals if there are any, since a sum of phases may be rounded in another way."""
        totals = [each for each in samples if each.phase == _TOTAL]
        return [each for each in _levels(totals or samples) if self._is_whole(each)]

    def _between(self, start: _Level, end: _Level | None) -> list[_Level]:
        """The readings after the start, oldest first. One marked as the start is of the start, whatever its time."""
        first, last = min(self.opening.times | {start.at}), max(self.closing.times | {end.at}) if end else math.inf
        if last < first:  # the clock was set back, so the times cannot say what is outside the transaction
            first, last = -math.inf, math.inf
        levels = self._whole_levels([each for each in self.samples if each.context != _BEGIN])
        return [each for each in levels if first <= each.at <= last and each not in (start, end)]

    def _counts_apart(self, start: _Level, end: _Level) -> bool:
        """Whether 1.6's samples are of another register than `meterStart` and `meterStop`, and do not contradict them.

        Many stations count one of the two from 0 in each transaction, or sample a meter that has other loads on it.
        """
        levels = self._whole_levels(list(self.samples))
        if not levels or any(start.wh - self.rounding <= each.wh <= end.wh + self.rounding for each in levels):
            return False
        if levels[0].wh > start.wh and not self._is_jump(start, levels[0]):
            return False
        counted = max(each.wh for each in levels) - (0 if start.wh else min(each.wh for each in levels))
        marks = {each.context for each in self.samples}
        is_all = _END in marks and (start.wh > 0 or _BEGIN in marks)
        surplus = counted - (end.wh - start.wh)
        return self.location == "Inlet" or (abs(surplus) if is_all else surplus) <= self.rounding

    def _check_ends(self, start: _Level, end: _Level | None) -> None:
        """The ends must be of the same registers, and in 1.6 must be what the samples marked as the ends say."""
        if end and start.phases != end.phases and len(self.lines) < 3:  # a total against what may be a part of it
            self.doubts.add(Doubt.MISSING_PHASE)
        for level, mark in ((start, _BEGIN), (end, _END)) if self.is_16 else ():
            marked = self._whole_levels([each for each in self.samples if each.context == mark])
            if level and any(abs(each.wh - level.wh) > self.rounding for each in marked):
                self.doubts.add(Doubt.READINGS_DIFFER)

    def _check_course(self, start: _Level, later: list[_Level]) -> None:
        """A meter only rises, and no faster than the station can deliver."""
        highest, aligned = start, {each.at for each in self.samples if each.context == "Sample.Clock"}
        for level in later:
            # A clock-aligned sample has the time when it was due, so one that was read before it may seem to follow it.
            is_overtaken = highest is not start and highest.at in aligned and level.at - highest.at <= _SAME_MOMENT
            if level.wh < (start if is_overtaken and level is not later[-1] else highest).wh - self.rounding:
                self.doubts.add(Doubt.METER_WENT_BACK)
            elif self._is_jump(highest, level) or self._is_jump(start, level):
                self.doubts.add(Doubt.METER_JUMPED)
            if level.wh >= highest.wh:
                highest = level

    def _is_jump(self, earlier: _Level, later: _Level) -> bool:
        return (later.wh - earlier.wh) * 3600 > self.max_watts * Decimal(max(later.at - earlier.at, 0) + _SLACK)


def _levels(samples: Iterable[_Sample]) -> list[_Level]:
    """Put together the registers that were read at one moment, oldest first. A total takes the place of its phases."""
    moments: list[tuple[float, dict[str, Decimal]]] = []
    for at, phase, wh in sorted({(each.at, each.phase, each.wh) for each in samples}):
        if not moments or phase in moments[-1][1] or at - moments[-1][0] > _SAME_MOMENT:
            moments.append((at, {}))
        moments[-1][1][phase] = wh
    return [
        _Level(at, read[_TOTAL]) if _TOTAL in read else _Level(at, sum(read.values(), Decimal()), frozenset(read))
        for at, read in moments
    ]


def _step(reading: Reading) -> int:
    """The Wh that the last digit of a 1.6 sample stands for, from 1 to 100."""
    fields = vars(reading.sample)
    decimals = len(str(fields["value"]).strip().partition(".")[2])
    return {0: 100, 1: 100, 2: 10}.get(decimals, 1) if fields.get("unit") == "kWh" else 1


def _plain(wh: Decimal) -> Decimal:
    """Without trailing zeros or an exponent, so that equal results are also written alike."""
    return Decimal(f"{wh.normalize():f}")
