"""Typed OCPP-J for Python.

The public API is what this module exports, with the bindings `ocppj.v16`, `v201` and `v21`, and the optional modules
`bridge`, `charger`, `cluster`, `otel`, `outbox`, `profiles`, `readings`, `rules`, `security`, `signing` and `testing`.
Every other module may change.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

__path__ = extend_path(__path__, __name__)  # in a checkout, the package is spread over several source roots

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ocppj.controller import LocalController
    from ocppj.controller.relay import Relayed
    from ocppj.model.base import Model
    from ocppj.model.errors import (
        CallError,
        CallTimeout,
        ConnectionLost,
        InvalidCommand,
        InvalidPayload,
        NotConnected,
        OcppError,
        QueueFull,
        TransferRefused,
        Unauthorized,
        UnknownStation,
        WrongVersion,
    )
    from ocppj.model.handlers import Signature
    from ocppj.model.tolerance import Deviation, Tolerance
    from ocppj.model.version import FromCsms, FromStation, Version
    from ocppj.roles.admission import Admission, Handshake, allow_anyone
    from ocppj.roles.csms import Connection, Csms
    from ocppj.roles.station import Backoff, Station, StationState
    from ocppj.session.hooks import Call, Proceed, RawFrame
    from ocppj.session.limits import Limits
    from ocppj.transports.handshake import Upgrade

# A name is looked for when it is first asked for, lowest layer first: a program that wants models loads no networking.
_MODULES = (
    *("model.base", "model.handlers", "model.errors", "model.tolerance", "model.version"),
    *("session.limits", "session.hooks", "transports.handshake"),
    *("roles.admission", "roles.csms", "roles.station", "controller", "controller.relay"),
)

__all__ = [
    "Admission",
    "Backoff",
    "Call",
    "CallError",
    "CallTimeout",
    "Connection",
    "ConnectionLost",
    "Csms",
    "Deviation",
    "FromCsms",
    "FromStation",
    "Handshake",
    "InvalidCommand",
    "InvalidPayload",
    "Limits",
    "LocalController",
    "Model",
    "NotConnected",
    "OcppError",
    "Proceed",
    "QueueFull",
    "RawFrame",
    "Relayed",
    "Signature",
    "Station",
    "StationState",
    "Tolerance",
    "TransferRefused",
    "Unauthorized",
    "UnknownStation",
    "Upgrade",
    "Version",
    "WrongVersion",
    "allow_anyone",
]

if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module in _MODULES if name in __all__ else ():
            if found := vars(import_module(f"ocppj.{module}")).get(name):
                return globals().setdefault(name, found)
        raise AttributeError(f"module 'ocppj' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
