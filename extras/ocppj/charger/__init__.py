"""What every station needs: `stay_online` boots it and sends its Heartbeats, and `Settings` keeps its configuration."""

import math
import os
import threading
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from inspect import iscoroutinefunction
from itertools import count
from typing import TYPE_CHECKING, Any, Final, Literal, TypeAlias, TypeVar, cast

import anyio

from ocppj import CallError, ConnectionLost, FromStation, OcppError, Station, StationState, Version
from ocppj.charger.answers import LOGGER, handler_class
from ocppj.charger.storage import (
    ATTEMPTS,
    MAX_INTEGER,
    AnySetting,
    HeldSetting,
    SettingAddress,
    SettingsFile,
    by_any_spelling,
    folded,
    label_of,
)

if TYPE_CHECKING:
    from ocppj.model import StationHandler
    from ocppj.model.settings import BaseKey, BaseVariable

__all__ = ["Settings", "stay_online"]

Read = TypeVar("Read")
Written = TypeVar("Written")
ChangeStatus: TypeAlias = Literal["Accepted", "Rejected", "RebootRequired"]
"""The answer to a change that the CSMS asks for."""

DEFAULT_HEARTBEAT_INTERVAL: Final = 300
_HEARTBEAT_INTERVAL: Final = ("heartbeatinterval", "ocppcommctrlr.heartbeatinterval")
_BACKOFF: Final = {
    "ocppcommctrlr.retrybackoffwaitminimum": "wait_minimum",
    "ocppcommctrlr.retrybackoffrandomrange": "random_range",
    "ocppcommctrlr.retrybackoffrepeattimes": "repeat_times",
}
_RETRY_INTERVAL: Final = ("transactionmessageretryinterval", "ocppcommctrlr.messageattemptinterval[transactionevent]")
_OFFLINE: Final = (StationState.WAITING, StationState.CONNECTING)


class Settings:
    """The configuration keys of a 1.6 station, or the variables of a 2.x station, with their values.

    `settings[key]` gives a value, in the type of the key's kind. `settings[key] = value` changes it, even if it is
    read-only for the CSMS. That blocks until the value is in the file, and raises `OSError` if it cannot be written.

    Args:
        version: The version that the station speaks.
        values: Each key or variable that the station has, with its value until that is changed. A function in place
            of a value is called at each reading, and makes the setting read-only. An empty password leaves the
            station's own in use.
        file: A JSON file that keeps the changes. It is created at the first one, but its folder is not. It may have
            been saved as UTF-8 or UTF-16. Entries that the station does not know are kept.
        ranges: The lowest and the highest value of a number, or the same for the length of a text or a list. A report
            gives them as `minLimit` and `maxLimit`. An integer with no range can be from 0 to 2**31 - 1.
        check: A function that gets a setting and the value that the CSMS wants, if that is of its kind, in its range
            and among its options. It returns the answer. With `"RebootRequired"` the value is kept like any other.
        on_change: A function that gets a setting and its new value, once a change by the CSMS is in the file.

    Raises:
        OSError: The file cannot be read, or its folder does not exist.
        TypeError: A key or a value is of the wrong kind, or a function is async.
        ValueError: A value is out of range, a setting is given twice, or the file is broken. It is left as it was.
    """

    def __init__(
        self,
        version: Version,
        values: Mapping[AnySetting, object],
        *,
        file: str | os.PathLike[str] | None = None,
        ranges: Mapping[AnySetting, tuple[float, float]] | None = None,
        check: Callable[[AnySetting, Any], ChangeStatus] | None = None,
        on_change: Callable[[AnySetting, Any], object] | None = None,
    ) -> None:
        if not isinstance(version, Version):
            raise TypeError("the first argument is a version, such as v16.VERSION")
        if any(map(iscoroutinefunction, (check, on_change, *filter(callable, values.values())))):
            raise TypeError("Settings takes plain functions, and not async ones")
        self._check, self._on_change = check, on_change
        self._file = None if file is None else SettingsFile(file)
        self._lock = threading.Lock()
        self._station: Station | None = None
        self._waiting: set[anyio.Event] = set()
        self._entries: dict[SettingAddress, HeldSetting] = {}
        bounds = {folded(SettingAddress.of(setting)): pair for setting, pair in (ranges or {}).items()}
        for setting, value in values.items():
            address, is_16 = SettingAddress.of(setting), version.name == "1.6"
            if not hasattr(setting, "kind") or bool(address.component) == is_16:
                wanted = "keys" if is_16 else "variables that name their component"
                raise TypeError(f"the settings of OCPP {version.name} are {wanted}, and not {setting!r}")
            source, key = value if callable(value) else None, folded(address)
            entry = HeldSetting(setting, label_of(address), 500 if is_16 else 2500, bounds.pop(key, None), source)
            if self._entries.setdefault(key, entry) is not entry:
                raise ValueError(f"{entry.label} is given twice")
            if source is None:
                entry.stored = _text_of(entry, value)
                if self._file is not None and (saved := self._file.read(entry)) is not None:
                    entry.stored = saved
        for address in bounds:
            raise ValueError(f"{label_of(address)} has a range and no value")
        self._named = by_any_spelling(self._entries)
        self.handler: StationHandler = handler_class(version)(version, self._entries, self._change)
        """For a `Station`: GetConfiguration and ChangeConfiguration, or GetVariables, SetVariables and the reports."""

    def __getitem__(self, setting: "BaseKey[Read, Any] | BaseVariable[Read, Any]") -> Read:
        return cast(Read, self._entry(setting).value)

    def __setitem__(self, setting: "BaseKey[Any, Written] | BaseVariable[Any, Written]", value: Written) -> None:
        entry = self._entry(setting)
        if entry.source is not None:
            raise TypeError(f"{entry.label} has its value from a function")
        self._store(entry, _text_of(entry, value))
        self._take_effect(entry)

    def __contains__(self, setting: object) -> bool:
        return folded(SettingAddress.of(setting)) in self._named

    def attach(self, station: Station) -> None:
        """Let the settings of the connection govern a station, now and at each change.

        They are the ping interval, the back-off, the outbox's attempts and interval, and the password, which is used
        from the next connection. `stay_online` calls this. Call it yourself if the station may connect before that.

        Args:
            station: The station. It takes the place of any earlier one.
        """
        self._station = station
        for entry in self._entries.values():
            _govern(station, entry)

    def _entry(self, setting: AnySetting) -> HeldSetting:
        address = SettingAddress.of(setting)
        if (entry := self._named.get(folded(address))) is None:
            raise KeyError(f"the station has no setting {label_of(address) or repr(setting)}")
        return entry

    async def _change(self, entry: HeldSetting, text: str) -> tuple[str, str | None]:
        if not entry.is_writable:
            return "Rejected", "ReadOnly"
        try:
            text = entry.checked(text, is_from_csms=True)
        except ValueError:
            return "Rejected", "InvalidValue"
        try:
            status = "Accepted" if self._check is None else self._check(entry.setting, entry.setting.kind.parse(text))
            if status == "Rejected":
                return status, "InvalidValue"
            if status not in ("Accepted", "RebootRequired"):
                raise TypeError('check must return "Accepted", "Rejected" or "RebootRequired"')
            await anyio.to_thread.run_sync(self._store, entry, text)
        except Exception:
            LOGGER.exception("%s could not be changed", entry.label)
            return "Rejected", "InternalError"
        try:
            self._take_effect(entry)
            if self._on_change is not None:
                self._on_change(entry.setting, entry.value)
        except Exception:  # the change is made, so the CSMS must hear that it is
            LOGGER.exception("%s was changed, and acting on that failed", entry.label)
        return status, None

    def _store(self, entry: HeldSetting, text: str) -> None:
        with self._lock:
            if self._file is not None:
                self._file.write(entry, text)
            entry.stored = text

    def _take_effect(self, entry: HeldSetting) -> None:
        for changed in self._waiting:
            changed.set()
        if self._station is not None:
            _govern(self._station, entry)


def _text_of(entry: HeldSetting, value: object) -> str:
    try:
        text = entry.setting.kind.write(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{entry.label}: {error}") from None
    return entry.checked(text)


def _govern(station: Station, entry: HeldSetting) -> None:
    name = entry.label.lower()
    if name in ("websocketpinginterval", "ocppcommctrlr.websocketpinginterval"):
        station.ping_interval = entry.value
    elif name in _BACKOFF:
        station.backoff = replace(station.backoff, **{_BACKOFF[name]: entry.value})
    elif name in ATTEMPTS and station.outbox is not None:
        station.outbox.attempts = entry.value
    elif name in _RETRY_INTERVAL and station.outbox is not None:
        station.outbox.retry_interval = entry.value
    elif name == "authorizationkey" and entry.text:
        station.password = bytes.fromhex(entry.text)
    elif name == "securityctrlr.basicauthpassword" and entry.text:
        station.password = entry.text


# Any: the request is of the station's version, which `Station.call` checks.
async def stay_online(
    station: Station,
    boot_request: FromStation[Any, Any],
    *,
    settings: Settings | None = None,
    on_online: Callable[[Station], Awaitable[object]] | None = None,
) -> None:
    """Boot a station until the CSMS accepts it, and then send its Heartbeats. It returns when the station closes.

    After `Pending` or `Rejected` it waits for the interval in the answer. If that is 0 or the call fails, it waits as
    the station's `backoff` says, and a second at least. A failed call is logged. Once accepted, it boots again only if
    a Heartbeat gets `SecurityError`. To boot at once, as for a TriggerMessage, cancel it and call it again.

    Args:
        station: The station, inside its `async with` block.
        boot_request: Its BootNotificationRequest.
        settings: They are attached to the station. If they have a heartbeat interval, the boot sets it and a change
            applies at once. With 0 there are no Heartbeats.
        on_online: An async function that gets the station, after the boot and after each reconnect. It is cancelled if
            the connection ends. An exception from it is logged.

    Raises:
        RuntimeError: The station is outside its `async with` block.
        TypeError: The request is not a BootNotificationRequest.
    """
    if all(cls.__name__ != "BootNotificationRequest" for cls in type(boot_request).__mro__):
        raise TypeError(f"expected a BootNotificationRequest, got a {type(boot_request).__name__}")
    if station.state is StationState.CLOSED:
        raise RuntimeError("stay_online needs a station inside its `async with` block")
    if settings is not None:
        settings.attach(station)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(_Presence(station, boot_request, settings, on_online).run)
        await station.wait_for(StationState.CLOSED)
        tasks.cancel_scope.cancel()


class _Presence:
    """A running `stay_online`."""

    def __init__(
        self,
        station: Station,
        boot_request: FromStation[Any, Any],
        settings: Settings | None,
        on_online: Callable[[Station], Awaitable[object]] | None,
    ) -> None:
        self._station, self._boot_request, self._on_online = station, boot_request, on_online
        entries = settings._entries.values() if settings is not None else ()
        self._setting = next((each for each in entries if each.label.lower() in _HEARTBEAT_INTERVAL), None)
        self._waiting = settings._waiting if settings is not None else set()
        self._boot_interval = DEFAULT_HEARTBEAT_INTERVAL
        self._is_accepted = False

    @property
    def _interval(self) -> int:
        return self._boot_interval if self._setting is None else int(self._setting.value)

    async def run(self) -> None:
        while True:
            for attempt in count():
                if self._is_accepted:
                    break
                await anyio.sleep(await self._boot(attempt))
            await self._station.wait_for(StationState.CONNECTED)
            async with anyio.create_task_group() as connection:
                connection.start_soon(self._announce)
                connection.start_soon(self._beat, connection.cancel_scope)
                await self._station.wait_for(*_OFFLINE)
                connection.cancel_scope.cancel()

    async def _boot(self, attempt: int) -> float:
        """Returns the seconds until the next try."""
        await self._station.wait_for(StationState.CONNECTED)
        before, own_wait = self._interval, max(1, self._station.backoff.delay(attempt))
        try:
            response = await self._station.call(self._boot_request)
        except Exception as error:
            self._log("BootNotification", error)
            return 0 if isinstance(error, ConnectionLost) else own_wait  # the station backs off by itself
        interval: int = min(max(0, response.interval), MAX_INTEGER)
        self._is_accepted = response.status == "Accepted"
        if not self._is_accepted:
            return interval or own_wait
        if interval and self._interval == before:  # or the CSMS has set it on the heels of its answer
            self._boot_interval = interval
            if self._setting is not None:
                self._setting.stored = str(interval)  # not in the file, since each boot gives it anew
        return 0

    async def _announce(self) -> None:
        try:
            if self._on_online is not None:
                await self._on_online(self._station)
        except Exception as error:
            self._log("on_online", error)

    async def _beat(self, connection: anyio.CancelScope) -> None:
        last = anyio.current_time()
        while version := self._station.version:
            self._waiting.add(changed := anyio.Event())
            try:
                with anyio.CancelScope(deadline=last + (self._interval or math.inf)):
                    await changed.wait()
                    continue
            finally:
                self._waiting.discard(changed)
            last = anyio.current_time()
            try:
                await self._station.call(cast("FromStation[Any, Any]", version.actions["Heartbeat"].request()))
            except Exception as error:
                self._log("Heartbeat", error)
                if isinstance(error, CallError) and error.code == "SecurityError":  # the CSMS has forgotten the boot
                    self._is_accepted = False
                    connection.cancel()

    def _log(self, what: str, error: Exception) -> None:
        identity = self._station.identity
        log = LOGGER.warning if isinstance(error, OcppError) else LOGGER.exception
        log("%s: %s failed: %s", identity, what, error, extra={"identity": identity})
