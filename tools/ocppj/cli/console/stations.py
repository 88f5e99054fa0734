"""The stations of the server that the console belongs to."""

from collections.abc import Mapping
from typing import cast

import anyio

from ocppj.cli.bindings import load_versions
from ocppj.cli.console.servers import AnyServer, versions_of
from ocppj.controller.relay import Relay
from ocppj.model.version import Version
from ocppj.roles.csms import Csms
from ocppj.session.hooks import RawFrame
from ocppj.wire.dialects import CALLRESULT

BOOT_SECONDS = 2
POLL_SECONDS = 0.05


class Stations:
    """It is also an observer, which learns when a new connection has had its first answer."""

    def __init__(self, server: AnyServer) -> None:
        self.server = server
        # A local controller may relay a version for which it has no models.
        served = [each if each.actions else load_versions(each.name)[0] for each in versions_of(server)]
        self.versions = {each.name: each for each in sorted(served, key=lambda each: each.name)}
        self._connections: Mapping[str, object] = server._server.connections
        self._settled: dict[str, object] = {}

    def __call__(self, raw: RawFrame) -> None:
        if raw.direction == "outgoing" and raw.data[:2] == f"[{CALLRESULT}":
            self._settle(raw.identity)

    @property
    def identities(self) -> list[str]:
        return sorted(self._connections)

    def version_of(self, identity: str) -> Version | None:
        """None if the station is not connected."""
        if identity not in self._connections:
            return None
        if isinstance(self.server, Csms):
            return self.server.connections[identity].version
        return self.versions[cast(Relay, self._connections[identity])._station.version.name]

    async def wait_for(self, identity: str, seconds: float) -> None:
        """Until it is connected, or the time is over. A station ignores commands while it boots, so a new connection
        is also given a moment to have its first request answered."""
        with anyio.move_on_after(seconds):
            while identity not in self._connections:  # noqa: ASYNC110 - a user's own server has no event to wait for
                await anyio.sleep(POLL_SECONDS)
        with anyio.move_on_after(BOOT_SECONDS):
            while self._is_new(identity):  # noqa: ASYNC110
                await anyio.sleep(POLL_SECONDS)
        self._settle(identity)

    def _is_new(self, identity: str) -> bool:
        return identity in self._connections and self._settled.get(identity) is not self._connections[identity]

    def _settle(self, identity: str) -> None:
        if not self._is_new(identity):
            return
        if len(self._settled) > 2 * len(self._connections):  # forget those that have left
            self._settled = {name: each for name, each in self._settled.items() if self._connections.get(name) is each}
        self._settled[identity] = self._connections[identity]
