"""Reaching into a server that a user has built, before it serves."""

from dataclasses import replace
from typing import TypeAlias

from ocppj.controller import LocalController
from ocppj.model.version import Version
from ocppj.roles.csms import Csms
from ocppj.session.hooks import Observer, RawFrame

AnyServer: TypeAlias = Csms | LocalController


def versions_of(server: AnyServer) -> list[Version]:
    if isinstance(server, Csms):
        return [routes.version for routes in server._routes.values()]
    return list(server._versions.values())


def add_observer(server: AnyServer, observer: Observer) -> None:
    """The server's own observer stays. Each sees every frame, even if the other fails."""
    earlier = server._endpoint.observer

    def both(raw: RawFrame) -> None:
        try:
            observer(raw)
        finally:
            if earlier is not None:
                earlier(raw)

    server._endpoint = replace(server._endpoint, observer=both)
