"""The bases of the generated handler protocols."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeVar

from ocppj.model.vendors import VendorMessage
from ocppj.model.version import Action, Version

T = TypeVar("T", bound=type)


class CsmsHandler(Protocol):
    """Any object that handles messages on the CSMS's side."""

    __csms_handler__: ClassVar[bool] = True  # without a member, every object would satisfy the protocol


class StationHandler(Protocol):
    """Any object that handles messages on a station's side."""

    __station_handler__: ClassVar[bool] = True


@dataclass(frozen=True, slots=True)
class Binding:
    """What a handler protocol stands for."""

    version: Version
    action: Action
    method: str
    part: VendorMessage | None = None
    """If it handles only some of the action's requests."""


BINDINGS: dict[type, Binding] = {}


def handles(version: Version, action: str) -> Callable[[T], T]:
    """Tie a generated protocol, which has one abstract method, to its action."""

    def bind(protocol: T) -> T:
        (method,) = vars(protocol)["__abstractmethods__"]
        BINDINGS[protocol] = Binding(version, version.actions[action], method)
        return protocol

    return bind


def handles_vendor_message(message: VendorMessage) -> Callable[[T], T]:
    def bind(protocol: T) -> T:
        (method,) = vars(protocol)["__abstractmethods__"]
        BINDINGS[protocol] = Binding(message.version, message.carrier, method, message)
        return protocol

    return bind
