"""Connect to a `Csms` in memory, for your own tests. Admission and frames are real; only the sockets are not."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from urllib.parse import quote

from anyio.abc import TaskGroup

from ocppj.model.errors import NotConnected
from ocppj.model.version import Version
from ocppj.roles.admission import basic_auth
from ocppj.roles.csms import Csms
from ocppj.roles.station import Station, StationState
from ocppj.session.limits import Limits
from ocppj.session.tasks import task_group
from ocppj.session.transport import Transport
from ocppj.testing import memory
from ocppj.transports.handshake import Destination, Pings


@asynccontextmanager
async def connect(csms: Csms, station: Station) -> AsyncIterator[Station]:
    """Run `station` against `csms`, whatever host its URL names. Raises what the station met if it is refused."""
    real_dial = station._dial
    try:
        async with task_group() as tasks:
            station._dial = _dial(csms, tasks)
            async with station:
                await station.wait_for(StationState.CONNECTED, StationState.WAITING)
                if station.state is not StationState.CONNECTED and station.last_failure is not None:
                    raise station.last_failure
                yield station
    finally:
        station._dial = real_dial


@asynccontextmanager
async def connect_raw(
    csms: Csms, identity: str, version: Version, *, password: bytes | str | None = None
) -> AsyncIterator[Transport]:
    """Be a charger that says anything: `send` and `receive` the text of frames."""
    headers = {} if password is None else {"Authorization": basic_auth(identity, password)}
    url = f"ws://memory/{quote(identity, safe='')}"
    destination = Destination(url, [version.subprotocol], headers, None, False, Limits(), Pings(0, 1))
    async with task_group() as tasks, _dial(csms, tasks)(destination) as (transport, subprotocol):
        if subprotocol is None:
            raise NotConnected(f"the CSMS does not serve {version.subprotocol}")
        yield transport


def _dial(
    csms: Csms, tasks: TaskGroup
) -> Callable[[Destination], AbstractAsyncContextManager[tuple[memory.MemoryTransport, str | None]]]:
    return partial(memory.dial, csms._server.handle, csms._endpoint.limits, tasks)
