"""For your own tests: connections in memory, sample messages, and handlers that agree to everything."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from datetime import UTC, datetime
from functools import partial
from itertools import count
from typing import Literal, get_args, overload
from urllib.parse import quote

from anyio.abc import TaskGroup
from pydantic import BaseModel, ValidationError

from ocppj.model import shapes
from ocppj.model.base import Model
from ocppj.model.errors import NotConnected
from ocppj.model.handlers import BINDINGS, Context, CsmsHandler, Handler, StationHandler
from ocppj.model.vendors import TRANSFER, VendorMessage, ids_of
from ocppj.model.version import Action, Role, Version
from ocppj.roles.admission import basic_auth
from ocppj.roles.csms import Csms
from ocppj.roles.station import Station, StationState
from ocppj.session.limits import Limits
from ocppj.session.routes import Fallbacks
from ocppj.session.tasks import task_group
from ocppj.session.transport import Transport
from ocppj.testing import memory
from ocppj.testing.samples import sample
from ocppj.transports.handshake import Destination, Pings

__all__ = ["Transport", "accepting", "connect", "connect_raw", "sample"]

HEARTBEAT_INTERVAL = 300
SETTING_VALUE = "1"

_FIXED: dict[str, dict[str, object]] = {
    "BootNotification": {"interval": HEARTBEAT_INTERVAL},
    "GetCertificateStatus": {"ocsp_result": ""},
    "GetInstalledCertificateIds": {"certificate_hash_data": [{}], "certificate_hash_data_chain": [{}]},
    "GetLog": {"filename": "log.txt"},
    "UnpublishFirmware": {"status": "Unpublished"},
}
"""Fields whose sample would not do, or that the standard's text wants beside Accepted. A version takes those it has."""
_VERDICTS = {"id_tag_info": "id_tag", "id_token_info": "id_token"}
"""Optional in a response, but expected if the request named a token."""
_ENTRIES = {
    "certificate_status": "certificate_status_requests",
    "clear_monitoring_result": "id",
    "get_variable_result": "get_variable_data",
    "set_monitoring_result": "set_monitoring_data",
    "set_variable_result": "set_variable_data",
}
"""A list in a response that has one result for each entry of a list in the request."""


@asynccontextmanager
async def connect(csms: Csms, station: Station) -> AsyncIterator[Station]:
    """Run a station against a CSMS in memory. Admission and frames are real; only the sockets are not.

    Args:
        csms: The CSMS, which need not be serving.
        station: A station that is not running. The host in its URL is ignored.

    Returns:
        A context manager that gives the station once it is connected, and stops it at the end.

    Raises:
        OcppError: The station was refused. This is its `last_failure`.
    """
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
    """Connect to a CSMS in memory as a charger that can say anything.

    Args:
        csms: The CSMS, which need not be serving.
        identity: The identity to connect as.
        version: The one version to offer, such as `v16.VERSION`.
        password: The password for Basic auth. By default, none is sent.

    Returns:
        A context manager that gives the connection, on which you `send` and `receive` the text of frames.

    Raises:
        NotConnected: The CSMS refused the connection, or does not serve the version.
    """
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


@overload
def accepting(version: Version, role: Literal["csms"]) -> CsmsHandler: ...


@overload
def accepting(version: Version, role: Literal["station"]) -> StationHandler: ...


def accepting(version: Version, role: Role) -> CsmsHandler | StationHandler:
    """Make handlers that answer every action of a version with a valid yes.

    Each answer is a `sample`, fitted to the request. Times are the present, the heartbeat interval is 300 seconds, and
    1.6 transactions are numbered from 1. A token is accepted. A request with several entries, such as SetVariables,
    gets a result for each, and every key or variable has the value `"1"`. A vendor's message gets a sample of its own
    response, once that vendor's module has been imported.

    Args:
        version: The version, such as `v16.VERSION`.
        role: The side that the handlers run on: `"csms"` or `"station"`.

    Returns:
        A handler for a `Csms` or a `Station`. Any other handler that is passed beside it takes over its own actions.

    Raises:
        TypeError: `version` is no version.
        ValueError: `role` is neither of the two.
    """
    if not isinstance(version, Version):
        raise TypeError("accepting takes a version such as v16.VERSION")
    if role not in get_args(Role):
        raise ValueError(f'the role is "csms" or "station", not {role!r}')
    return Fallbacks(version, role, agreeable_handlers(version, role))


def agreeable_handlers(version: Version, role: Role) -> dict[str, Handler]:
    ids = count(1)
    return {
        name: partial(_answer, version, action, ids)
        for name, action in version.actions.items()
        if action.sender != role
    }


async def _answer(
    version: Version, action: Action, ids: Iterator[int], request: Model, _: Context[object]
) -> Model | None:
    if action.response is None:
        return None
    asked = vars(request)
    if action.name == TRANSFER and (part := _vendor_message(version, asked["vendor_id"], asked["message_id"])):
        return part.reply(sample(part.response, **_fitting(part.response, {}, {})))
    fields = _FIXED.get(action.name, {}) | {verdict: {} for verdict, token in _VERDICTS.items() if asked.get(token)}
    if action.name == "StartTransaction":
        fields["transaction_id"] = next(ids)
    elif action.name == "GetConfiguration" and asked["key"]:
        fields["configuration_key"] = [{"key": key, "value": SETTING_VALUE} for key in asked["key"]]
    elif action.name == "GetCompositeSchedule":
        same = {
            name: asked[name] for name in ("evse_id", "duration", "charging_rate_unit") if asked.get(name) is not None
        }
        fields["schedule"] = same | {"charging_schedule_period": [{"start_period": 0, "limit": 1}]}
    try:
        return sample(action.response, **_fitting(action.response, asked, fields))
    except ValidationError:  # a tolerance let in what the response cannot repeat, or a patch has narrowed it
        return sample(action.response)


def _vendor_message(version: Version, vendor_id: str, message_id: str | None) -> VendorMessage | None:
    """The one with these ids, among the vendors that have been imported."""
    parts = (each.part for each in BINDINGS.values() if each.part and each.version is version)
    wanted = ids_of(version, vendor_id, message_id)
    return next((part for part in parts if ids_of(version, part.vendor_id, part.message_id) == wanted), None)


def _fitting(model: type[BaseModel], asked: dict[str, object], wanted: dict[str, object]) -> dict[str, object]:
    """The fields of a response, or of one result in it. What it shares with the request is repeated."""
    fields: dict[str, object] = {}
    for field in shapes.properties_of(model).values():
        name = field.name
        match field.shape, asked.get(_ENTRIES.get(name, name)):
            case _ if name in wanted:
                fields[name] = wanted[name]
            case shapes.Array(item=shapes.Record(model=result)), tuple(entries) if name in _ENTRIES:
                fields[name] = [_result(result, entry, number) for number, entry in enumerate(entries, 1)]
            case shapes.Timestamp(), _ if field.required:
                fields[name] = datetime.now(UTC)
            case _, value if value is not None and name != "status" and (field.required or name == "attribute_type"):
                fields[name] = value
    return fields


def _result(model: type[BaseModel], entry: object, number: int) -> dict[str, object]:
    asked = vars(entry) if isinstance(entry, Model) else {"id": entry}
    monitor = number if asked.get("id") is None else asked["id"]
    return _fitting(model, asked, {"attribute_value": SETTING_VALUE, "id": monitor})
