"""Meter samples of any version as one flat record, in base units."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any, Final

from ocppj.model.base import Model

__all__ = ["Reading", "readings"]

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
    """One sample, with the standard's defaults filled in. Its strings equal the members of any version's enums."""

    timestamp: datetime
    measurand: str
    phase: str | None
    """None for the total of all phases."""
    location: str
    context: str
    value: Decimal | None
    """In `unit`. None for 1.6's signed data, and for what is not a finite number."""
    unit: str | None
    """None if the sample states none and is not of an energy."""
    sample: Model = field(repr=False)
    """The SampledValue as it came."""


def readings(request: Model) -> list[Reading]:
    """The samples of a MeterValues, StopTransaction or TransactionEvent, in order. Any other message has none."""
    if not isinstance(request, Model):
        raise TypeError(f"expected an OCPP request, got a {type(request).__name__}")
    groups = vars(request).get("meter_value") or vars(request).get("transaction_data") or ()
    return [_reading(group.timestamp, sample) for group in groups for sample in group.sampled_value]


# Any: a SampledValue of some version, which this layer cannot name.
def _reading(timestamp: datetime, sample: Any) -> Reading:
    fields, measurand = vars(sample), str(sample.measurand or "Energy.Active.Import.Register")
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
