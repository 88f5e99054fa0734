"""The composite schedule the slow way: every second on its own, from the wire form, in exact fractions."""

import math
from datetime import datetime, timedelta
from fractions import Fraction


def period_at(profile, moment, began):
    """The period in force, with its unit, or None."""
    schedule = profile["chargingSchedule"]
    schedule = schedule[0] if isinstance(schedule, list) else schedule
    if "validFrom" in profile and moment < datetime.fromisoformat(profile["validFrom"]):
        return None
    if "validTo" in profile and moment >= datetime.fromisoformat(profile["validTo"]):
        return None
    if profile["chargingProfileKind"] != "Relative" and "startSchedule" in schedule:
        began = datetime.fromisoformat(schedule["startSchedule"])
    elapsed = moment - began
    if elapsed < timedelta():
        return None
    if profile["chargingProfileKind"] == "Recurring":
        elapsed %= timedelta(days=1 if profile["recurrencyKind"] == "Daily" else 7)
    if elapsed.total_seconds() >= schedule.get("duration", math.inf):
        return None
    begun = [each for each in schedule["chargingSchedulePeriod"] if each["startPeriod"] <= elapsed.total_seconds()]
    return {"numberPhases": 3, **begun[-1], "unit": schedule["chargingRateUnit"]} if begun else None


def leading(profiles, moment, began):
    in_force = {each["stackLevel"]: period for each in profiles if (period := period_at(each, moment, began))}
    return [in_force[max(in_force)]] if in_force else []


def limit_at(profiles, moment, *, evse, evses, start, transactions, unit, default, voltage):
    def of(place, ending):
        return [each for at, each in profiles if at == place and each["chargingProfilePurpose"].endswith(ending)]

    def lowest(periods, phases):
        factors = {("A", "W"): lambda _: voltage * phases, ("W", "A"): lambda own: Fraction(1, voltage * own)}
        values = [
            Fraction(str(each["limit"])) * factors.get((each["unit"], unit), lambda _: 1)(each["numberPhases"])
            for each in periods
        ]
        return min(values, default=math.inf)

    places = [evse] if evse else range(1, evses + 1)
    first = min((transactions[place].started for place in places if place in transactions), default=start)
    shared = leading(of(0, "MaxProfile"), moment, first) + leading(of(0, "Constraints"), moment, first)
    total, most_phases = 0, 1
    for place in places:
        running = transactions.get(place)
        began = running.started if running else start
        own = [each for each in of(place, "TxProfile") if running and each.get("transactionId") in (None, running.id)]
        defaults = {each["stackLevel"]: each for each in of(0, "DefaultProfile") + of(place, "DefaultProfile")}
        periods = leading(own, moment, began) or leading(defaults.values(), moment, began)
        periods += leading(of(place, "Constraints"), moment, began)
        phases = min([3, *(each["numberPhases"] for each in periods + shared)])
        is_covered = periods or (evse and shared)
        total += lowest(periods, phases) if is_covered or default is None else default
        most_phases = max(most_phases, phases)
    total = min(total, lowest(shared, most_phases))
    return None if total == math.inf else math.floor(total * 10) / 10


def second_by_second(profiles, *, start, seconds, **options):
    found, previous = {}, "nothing"
    for second in range(seconds):
        limit = limit_at(profiles, start + timedelta(seconds=second), start=start, **options)
        if limit != previous:
            found[second] = previous = limit
    return found
