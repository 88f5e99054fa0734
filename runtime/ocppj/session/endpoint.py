"""What all the connections of one CSMS, station or local controller share."""

from collections.abc import Sequence
from dataclasses import dataclass

from ocppj.model.version import Role
from ocppj.session.hooks import Middleware, Observer
from ocppj.session.limits import Limits
from ocppj.session.monitor import Monitor
from ocppj.wire.signatures import Signer


@dataclass(frozen=True, slots=True)
class Endpoint:
    role: Role
    limits: Limits
    middleware: Sequence[Middleware] = ()
    observer: Observer | None = None
    signer: Signer | None = None
    monitor: Monitor | None = None
