"""How a simulated station talks to its CSMS, in the version of one connection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from ocppj.cli.simulator.messages import ActionPayload, Messages, Payload, messages_of
from ocppj.model.base import Model
from ocppj.model.errors import NotConnected, OcppError
from ocppj.model.version import FromStation, Version
from ocppj.roles.station import Station


class Declined(OcppError):
    """The CSMS answered, and its answer was no."""


@dataclass(frozen=True)
class CsmsLink:
    station: Station
    version: Version
    report: Callable[[OcppError], None]

    @property
    def messages(self) -> Messages:
        return messages_of(self.version)

    async def call(self, message: ActionPayload) -> Payload:
        action, payload = message
        if action not in self.version.actions:
            raise NotConnected(f"these bindings for OCPP {self.version.name} have no {action}")
        request = self.version.actions[action].request.from_dict(payload)
        return (await self.station.call(cast(FromStation[object, Model], request))).to_dict()

    async def tell(self, message: ActionPayload) -> None:
        """A call whose failure is reported, and stops nothing."""
        try:
            await self.call(message)
        except OcppError as error:
            self.report(error)


def expect_accepted(action: str, status: str) -> None:
    if status != "Accepted":
        raise Declined(f"{action} was answered with {status}")
