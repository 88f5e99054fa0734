"""Which of a meter's many samples say how much energy and power went to the vehicle."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from ocppj import Model
from ocppj.readings import readings

ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"
_UNITS = {ENERGY: ("Wh",), POWER: ("W", "")}
_LINES = ("L1", "L2", "L3", "L1-N", "L2-N", "L3-N")
_LARGEST = 10**15


class Sample(NamedTuple):
    """A reading as it is stored."""

    measurand: str
    taken_at: float
    phase: str
    location: str
    context: str
    value: str
    unit: str


class Total(NamedTuple):
    taken_at: float
    context: str
    value: Decimal


def samples_of(request: Model) -> list[Sample]:
    """The samples of a message of any version, without those that are no number or that no meter could show."""
    return [
        Sample(r.measurand, r.timestamp.timestamp(), r.phase or "", r.location, r.context, str(r.value), r.unit or "")
        for r in readings(request)
        if r.value is not None and abs(r.value) < _LARGEST
    ]


def totals(samples: Iterable[Sample], measurand: str) -> list[Total]:
    """ENERGY or POWER at the outlet, oldest first. Where the station gives no total, its phases are added up."""
    moments: dict[tuple[float, str], dict[str, Decimal]] = defaultdict(dict)
    for sample in samples:
        is_wanted = sample.measurand == measurand and sample.unit in _UNITS[measurand] and sample.location == "Outlet"
        if is_wanted and sample.phase in ("", *_LINES):
            moments[sample.taken_at, sample.context][sample.phase[:2]] = Decimal(sample.value)
    return sorted(Total(*moment, phases.get("", sum(phases.values(), Decimal()))) for moment, phases in moments.items())
