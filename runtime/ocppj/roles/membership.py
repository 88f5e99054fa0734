"""What a CSMS and `ocppj.cluster` know of each other. The core never imports the cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from ocppj.model.base import Model
from ocppj.model.version import Request
from ocppj.session.limits import Limits
from ocppj.session.monitor import Monitor
from ocppj.session.session import Session
from ocppj.session.tasks import Work


@dataclass(frozen=True, slots=True)
class Node:
    """A CSMS, as its cluster sees it."""

    sessions: Mapping[str, Session]
    remember: Callable[[str, str], None]
    """Notes how another node answered a station's BootNotification."""
    limits: Limits
    monitor: Monitor | None


class Member(Protocol):
    """A cluster, as its CSMS sees it."""

    def arrived(self, identity: str) -> Work:
        """Gives a wait that ends once other nodes can reach the station, or soon if the broker is down."""

    def departed(self, identity: str) -> None: ...

    def booted(self, identity: str, status: str) -> None: ...

    async def call(
        self, identity: str, request: Request, timeout: float | None, message_id: str | None
    ) -> Model | None:
        """Reach a station on this node or any other."""


class Cluster(Protocol):
    def _join(self, node: Node) -> Member: ...
