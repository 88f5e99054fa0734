"""A caller's deadline on this node's clock, whatever the two clocks say.

A request carries its deadline by the caller's monotonic clock. To read that, the node answers with its own time, and
the caller asks again with that and the time at which it heard it. It cannot have heard it before it was said, so the
two give a difference between the clocks that errs only towards an earlier deadline.
"""

import time
from collections import OrderedDict
from dataclasses import dataclass
from typing import Final

KEPT_SECONDS: Final = 60
"""Clocks drift by a few milliseconds in this time."""
PROMPT_SECONDS: Final = 0.25
"""A slower exchange serves only its own call, since it would cut later ones short by as much."""
CALLERS: Final = 10_000


@dataclass(frozen=True, slots=True)
class Stamp:
    caller: str
    deadline: float
    ahead: float | None = None
    """How far the caller's clock is ahead of the node's, at most."""
    node: str = "-"
    said_at: float = 0
    """When that node told the caller its time."""

    def __str__(self) -> str:
        known = "" if self.ahead is None else f" {self.ahead!r} {self.node} {self.said_at!r}"
        return f"{self.caller} {self.deadline!r}{known}"

    @classmethod
    def read(cls, text: str) -> "Stamp":
        caller, deadline, *known = text.split()
        if not known:
            return cls(caller, float(deadline))
        return cls(caller, float(deadline), float(known[0]), known[1], float(known[2]))

    def after_hearing(self, node: str, said_at: float) -> "Stamp":
        return Stamp(self.caller, self.deadline, time.monotonic() - said_at, node, said_at)


class Deadlines:
    def __init__(self, node: str) -> None:
        self._node = node
        self._known: OrderedDict[str, Stamp] = OrderedDict()

    def seconds_left(self, stamp: Stamp) -> float:
        """At least. With none, the caller is to be told the time, and asks again if it is still waiting."""
        now, known = time.monotonic(), self._known.get(stamp.caller)
        if stamp.node == self._node:
            known = stamp
            if now - stamp.said_at < PROMPT_SECONDS:
                self._known[stamp.caller] = stamp
                self._known.move_to_end(stamp.caller)
                if len(self._known) > CALLERS:
                    self._known.popitem(last=False)
        if known is None or known.ahead is None or now - known.said_at > KEPT_SECONDS:
            return 0
        return stamp.deadline - known.ahead - now
