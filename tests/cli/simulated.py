"""A simulated station and a CSMS that commands it, on loopback."""

from contextlib import asynccontextmanager

import pytest

from ocppj import Station, rules, v21, v201
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.commands import handlers
from ocppj.cli.simulator.state import Scenario
from ocppj.session.tasks import task_group
from tests.support.backend import Backend
from tests.support.network import serving
from tests.support.parties import QUICK, VERSIONS
from tests.support.samples import judge

IDLE = Scenario("TAG", 1, interval=1, stays=True, is_idle=True)
QUIET = Scenario("TAG", 1, interval=3600, stays=True, is_idle=True)
each_version = pytest.mark.parametrize("v", VERSIONS)
each_2x = pytest.mark.parametrize("v", [v201, v21])


@asynccontextmanager
async def simulated(v, *own, scenario=IDLE, errors=(), is_ready=True, **options):
    """Yields the backend, with the `charger` on it. All that the station says must keep the schemas and the rules."""
    backend, chargers, said = Backend(v, *own, **options), {}, []

    async def note(call, proceed):
        if call.direction == "outgoing":
            said.append(call.request)
        response = await proceed(call.request)
        if call.direction == "incoming":
            said.append(response)
        return response

    def station(url, middleware):
        return Station(url, "SIM", handlers(v.VERSION, chargers), backoff=QUICK, middleware=[middleware, note])

    async with serving(backend.csms) as url, task_group() as tasks:
        backend.charger = chargers["SIM"] = Charger(
            url, station, scenario, lambda error, _: backend.errors.append(error)
        )
        tasks.start_soon(chargers["SIM"].run)
        if is_ready:
            await backend.hear_status(2, "Available")
        yield backend
        assert {type(error).__name__ for error in backend.errors} == set(errors)
    for message in said:
        judge(v.VERSION.name, type(message).__name__).validate(message.to_dict())
        assert list(rules.violations(message)) == []
