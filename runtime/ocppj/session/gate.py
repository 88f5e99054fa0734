"""The boot gate: what a station may send before it has been accepted (1.6 erratum 3.8)."""

from collections.abc import Callable

from ocppj.model.base import Model

BOOT = "BootNotification"
ACCEPTED, PENDING, REJECTED = STATUSES = ("Accepted", "Pending", "Rejected")

_REPORTS = {"GetBaseReport": "NotifyReport", "GetReport": "NotifyReport"}
_TRIGGERS = ("TriggerMessage", "ExtendedTriggerMessage")


class Registration:
    """The CSMS's last answer to a station's BootNotification, and what it has asked the station for since."""

    __slots__ = ("asked", "status")

    def __init__(self) -> None:
        self.status: str | None = None
        self.asked: tuple[str, ...] = ()

    def change(self, status: str) -> None:
        if status != PENDING:
            self.asked = ()
        self.status = status


class Gate:
    __slots__ = ("_must_boot", "_on_change", "registration")

    def __init__(self, registration: Registration, must_boot: bool, on_change: Callable[[str, str], None]) -> None:
        self.registration = registration
        self._must_boot = must_boot
        self._on_change = on_change

    def admits(self, action: str) -> bool:
        status = self.registration.status
        if status == ACCEPTED or action == BOOT:
            return True
        return action in self.registration.asked if status == PENDING else status is None and not self._must_boot

    def booted(self, identity: str, response: Model) -> None:
        """An answer to BootNotification has been written to the station's socket."""
        status = str(vars(response)["status"])
        self.registration.change(status)
        self._on_change(identity, status)

    def ask(self, action: str, request: Model) -> str | None:
        """Let through what a request asks for, from now: it may overtake the response. Returns the newly allowed."""
        wanted = _asked_for(action, request)
        if wanted is None or wanted in self.registration.asked:
            return None
        self.registration.asked += (wanted,)
        return wanted

    def withdraw(self, wanted: str) -> None:
        self.registration.asked = tuple(name for name in self.registration.asked if name != wanted)


def _asked_for(action: str, request: Model) -> str | None:
    if action not in _TRIGGERS:
        return _REPORTS.get(action)
    wanted = str(vars(request)["requested_message"])
    if wanted.startswith("Sign") and wanted.endswith("Certificate"):
        return "SignCertificate"
    if (action, wanted) == ("ExtendedTriggerMessage", "FirmwareStatusNotification"):
        return "SignedFirmwareStatusNotification"
    return str(vars(request)["custom_trigger"]) if wanted == "CustomTrigger" else wanted
