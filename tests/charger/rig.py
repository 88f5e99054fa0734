"""A station with settings, connected in memory to a CSMS."""

from contextlib import asynccontextmanager
from functools import partial

from ocppj import Station, rules, v16
from ocppj.charger import stay_online
from ocppj.session.tasks import task_group
from ocppj.testing import connect
from tests.support.backend import Backend
from tests.support.parties import QUICK, boot_request


@asynccontextmanager
async def configured(v, settings, *own, **options):
    """Yields the backend and the station. All that the station says must keep the rules."""
    broken = []

    async def judge(call, proceed):
        response = await proceed(call.request)
        broken.extend(rules.violations(response if call.direction == "incoming" else call.request))
        return response

    backend = Backend(v, *own)
    station = Station("ws://memory", "SIM", settings.handler, middleware=[judge], **{"backoff": QUICK} | options)
    async with connect(backend.csms, station):
        settings.attach(station)
        yield backend, station
    assert broken == []


@asynccontextmanager
async def online(backend, v=v16, *, backoff=QUICK, settings=None, **options):
    handlers = [settings.handler] if settings else []
    station = Station("ws://memory", "SIM", *handlers, versions=[v.VERSION], backoff=backoff)
    async with connect(backend.csms, station), task_group() as tasks:
        tasks.start_soon(partial(stay_online, station, boot_request(v), settings=settings, **options))
        yield station


def address(component, variable=None, *, evse=None, instance=None, **rest):
    named = {"variable": {"name": variable} | ({"instance": instance} if instance else {})} if variable else {}
    return {"component": {"name": component} | ({"evse": evse} if evse else {})} | named | rest


async def report(backend, action, **payload):
    """The entries of a whole report, once its parts are checked."""
    assert await backend.status(action, requestId=9, **payload) == "Accepted"
    parts = [await backend.hear("NotifyReport", requestId=9)]
    while parts[-1].tbc:
        parts.append(await backend.hear("NotifyReport", requestId=9))
    assert [part.seq_no for part in parts] == list(range(len(parts)))
    return [entry.to_dict() for part in parts for entry in part.report_data]
