"""Which of two nodes has a station's newer connection, whatever their clocks say.

A claim gives the connection's age. News can be held up, so an age alone only shows that a connection is not newer than
it seems. A node that also has the station therefore answers with its own claim, and echoes the time on the other's. An
echo shows how long ago, at most, the claim that carries it was made. A node lets go once the other's is certainly the
newer.
"""

import math
from dataclasses import dataclass
from typing import Final

CAREFUL_ROUNDS: Final = 6
"""Connections that came within a round trip of each other cannot be told apart for certain. Then the likelier wins."""
LAST_ROUND: Final = 10
"""If each node finds its own the likelier, their names decide."""


@dataclass(frozen=True, slots=True)
class Claim:
    node: str
    age: float
    echo: float | None
    """The time, by our own clock, of the claim of ours that this one answers."""
    round: int


def must_yield(node: str, connected_at: float, now: float, claim: Claim) -> bool:
    earliest = (-math.inf if claim.echo is None else claim.echo) - claim.age
    latest = now - claim.age
    if claim.round < CAREFUL_ROUNDS:
        return connected_at < earliest
    if claim.round < LAST_ROUND:
        return connected_at < (earliest + latest) / 2
    return connected_at < earliest or node < claim.node
