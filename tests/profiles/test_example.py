"""examples/smart_charging.py, with stations that obey `ocppj.profiles`."""

import random
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count

import anyio
import pytest

from examples.smart_charging import FULL_AMPS, LEAST_AMPS, SITE_AMPS, Site
from ocppj import CallTimeout, ConnectionLost, NotConnected, Relayed, Station, v16
from ocppj.profiles import ProfileRefused, Profiles, Transaction
from ocppj.testing import accepting
from tests.support.network import serving
from tests.support.parties import NOW, boot_request, handler, open_csms, until

BOOTED = v16.BootNotificationResponse(status="Accepted", current_time=NOW, interval=60)


class Charger:
    """Two connectors. `check` is called whenever what it may draw has changed."""

    def __init__(self, unit, check):
        self.unit, self.check, self.cars = unit, check, {}
        self.profiles = Profiles(v16.VERSION, evses=2, units=[unit])

    def draws(self):
        limits = [self.profiles.limit(number) for number in sorted(self.cars)]
        return [FULL_AMPS if limit is None else limit for limit in limits]

    def answer(self, request, _=None):
        if isinstance(request, v16.GetConfigurationRequest):
            value = {"A": "Current", "W": "Power"}[self.unit]
            return v16.GetConfigurationResponse(
                configuration_key=[v16.KeyValue(key=request.key[0], readonly=True, value=value)]
            )
        try:
            self.profiles.install(request)
        except ProfileRefused:
            return v16.SetChargingProfileResponse(status="Rejected")
        self.check()
        return v16.SetChargingProfileResponse(status="Accepted")

    def arrive(self, number):
        self.cars[number] = None
        self.profiles.start(number, Transaction(None, NOW))
        self.check()
        return v16.StartTransactionRequest(connector_id=number, id_tag="A", meter_start=0, timestamp=NOW)

    def leave(self, number):
        self.profiles.stop(number)
        return v16.StopTransactionRequest(transaction_id=self.cars.pop(number), meter_stop=1, timestamp=NOW)


@asynccontextmanager
async def real_site(units, deaf=()):
    """Yields a function that lets a car arrive or leave and waits for these draws, and the totals that there were."""
    totals, frames, stations = [], [], {}

    def draws():
        return {name: charger.draws() for name, charger in chargers.items() if charger.cars}

    async def toggle(name, number, expected):
        charger, station = chargers[name], stations[name]
        if number in charger.cars:
            await station.call(charger.leave(number))
        else:
            charger.cars[number] = (await station.call(charger.arrive(number))).transaction_id
        await until(lambda: draws() == expected)

    chargers = {
        name: Charger(unit, lambda: totals.append(sum(map(sum, draws().values())))) for name, unit in units.items()
    }
    csms = open_csms(accepting(v16.VERSION, "csms"), observer=frames.append)
    async with serving(csms) as upstream, serving(Site(upstream).controller) as url, AsyncExitStack() as stack:
        for name, charger in chargers.items():
            protocols = () if name in deaf else (v16.GetConfigurationHandler, v16.SetChargingProfileHandler)
            handlers = [handler(protocol, charger.answer) for protocol in protocols]
            stations[name] = await stack.enter_async_context(Station(url, name, *handlers, versions=[v16.VERSION]))
            await stations[name].call(boot_request())
            await until(lambda name=name: name in deaf or chargers[name].profiles.installed)
        yield toggle, totals
    assert not [frame for frame in frames if "SetChargingProfile" in frame.data]


async def test_three_stations_share_the_site_limit():
    async with real_site({"A": "A", "B": "W", "C": "A"}) as (toggle, totals):
        await toggle("A", 1, {"A": [32]})
        await toggle("B", 1, {"A": [24], "B": [24]})
        await toggle("C", 1, {"A": [16], "B": [16], "C": [16]})
        await toggle("A", 1, {"B": [24], "C": [24]})
        await toggle("C", 1, {"B": [32]})
    assert max(totals) == SITE_AMPS


async def test_two_cars_on_one_station_share_too():
    async with real_site({"A": "W"}) as (toggle, totals):
        await toggle("A", 1, {"A": [32]})
        await toggle("A", 2, {"A": [24, 24]})
        await toggle("A", 1, {"A": [32]})
    assert max(totals) == SITE_AMPS


async def test_a_station_that_takes_no_limit_counts_in_full_and_is_logged(caplog):
    async with real_site({"A": "A", "B": "A"}, deaf="B") as (toggle, _):
        await toggle("A", 1, {"A": [32]})
        await toggle("B", 1, {"A": [16], "B": [32]})
        await toggle("B", 2, {"A": [0], "B": [32, 32]})
        await toggle("B", 1, {"A": [16], "B": [32]})
        await toggle("B", 2, {"A": [32]})
    assert "'B' did not take 0 A on connector 1: CallError(NotSupported" in caplog.text


class Yard:
    """Stands in for the site's controller, with six chargers behind it whose links and answers fail at random."""

    def __init__(self, seed):
        self.chance, self.ids, self.trouble = random.Random(seed), count(1), 0
        self.chargers = {name: Charger(self.chance.choice("AW"), self.check) for name in "ABCDEF"}
        self.unsent, self.offline = {name: [] for name in self.chargers}, set()
        self.site = Site("ws://127.0.0.1:9/unused")
        self.site.controller = self

    def draws(self):
        return [amps for charger in self.chargers.values() for amps in charger.draws()]

    def check(self):
        draws = self.draws()
        assert sum(draws) <= SITE_AMPS
        assert not [amps for amps in draws if 0 < amps < LEAST_AMPS]

    async def call(self, identity, request, *, timeout):
        await anyio.lowlevel.checkpoint()
        if identity in self.offline:
            raise NotConnected
        fault = self.chance.random() < self.trouble and self.chance.choice(["refused", "silent", "reply lost"])
        if fault == "silent":
            raise CallTimeout
        if fault == "refused" and isinstance(request, v16.SetChargingProfileRequest):
            return v16.SetChargingProfileResponse(status="Rejected")
        answer = self.chargers[identity].answer(request)
        if fault == "reply lost":
            self.offline.add(identity)
            raise ConnectionLost
        return answer

    def happen(self):
        """Cars also come and go while their station is offline."""
        name, number, event = self.chance.choice("ABCDEF"), self.chance.randint(1, 2), self.chance.random()
        charger = self.chargers[name]
        if event < 0.25:
            (self.offline.add if event < 0.05 else self.offline.discard)(name)
        elif event < 0.3:
            self.unsent[name].append((boot_request(), BOOTED))
        elif number not in charger.cars:
            start = charger.arrive(number)
            charger.cars[number] = next(self.ids)
            answer = {"transaction_id": charger.cars[number], "id_tag_info": {"status": "Accepted"}}
            self.unsent[name].append((start, v16.StartTransactionResponse(**answer)))
        elif event < 0.6:
            self.unsent[name].append((charger.leave(number), v16.StopTransactionResponse()))

    async def deliver(self, name):
        while self.unsent[name] and name not in self.offline:
            request, response = self.unsent[name].pop(0)
            action = type(request).__name__.removesuffix("Request")
            await self.site.watch(Relayed(name, v16.VERSION, "station", action, "1", request, response))

    async def deliver_all(self):
        async with anyio.create_task_group() as tasks:
            for name in self.chargers:
                tasks.start_soon(self.deliver, name)

    async def recover(self):
        self.trouble, self.offline = 0, set()
        for unsent in self.unsent.values():
            unsent.append((v16.HeartbeatRequest(), v16.HeartbeatResponse(current_time=NOW)))
        await self.deliver_all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
async def test_the_cars_never_may_draw_more_than_the_site_has_and_all_of_it_is_used_once_the_trouble_ends(seed):
    yard = Yard(seed)
    await yard.recover()
    for _ in range(3):
        yard.trouble = yard.chance.choice([0.02, 0.1, 0.3])
        for _ in range(12):
            for _ in range(yard.chance.randint(1, 3)):
                yard.happen()
            await yard.deliver_all()
        await yard.recover()
        cars = len(yard.draws())
        served = min(cars, SITE_AMPS // LEAST_AMPS)
        assert sorted(yard.draws()) == [0] * (cars - served) + [min(FULL_AMPS, SITE_AMPS // served)] * served
