"""What counts as one of a message's tries, and what follows from it. There is no I/O here."""

from enum import Enum, auto
from typing import Final, Literal, NamedTuple

LOSSES_BEFORE_DOUBT: Final = 10
"""After this many connections have ended on one message, each new one must answer a Heartbeat before it is sent."""
LOSSES_PER_TRY: Final = 30
"""A link that fails at random does not pass the Heartbeat and lose the message this often in a row."""


class DeliveryFailure(Enum):
    """A way in which sending a message can end without its delivery."""

    REFUSED = auto()
    """A CALLERROR, a reply that cannot be used, or a middleware's own error."""
    IGNORED = auto()
    """No reply came, though a call that was written later was answered."""
    BLAMED = auto()
    """The CSMS closed the connection with a code that blames a message."""
    LOST = auto()
    """The connection ended in another way, which was not the station's choice."""
    SILENT = auto()
    """Neither it nor any later call is answered."""
    OUR_SIDE = auto()
    """The station did not send it, or itself closed the connection."""
    UNSENDABLE = auto()
    """It is not a message of the connection's version."""


class RetryRule(NamedTuple):
    """What one kind of failure does to a message."""

    costs: Literal["nothing", "loss", "try", "all"]
    ends_losses: bool = True
    """Whether it ends a run of lost connections."""
    backs_off: bool = True
    """Whether a try that it uses up is followed by a wait."""


RULES: Final = {
    DeliveryFailure.REFUSED: RetryRule("try"),
    DeliveryFailure.IGNORED: RetryRule("try", backs_off=False),  # it has been waited for already
    DeliveryFailure.BLAMED: RetryRule("try"),
    DeliveryFailure.LOST: RetryRule("loss", ends_losses=False),
    DeliveryFailure.SILENT: RetryRule("nothing"),  # or a CSMS that ignores Heartbeats would never get the message
    DeliveryFailure.OUR_SIDE: RetryRule("nothing", ends_losses=False),
    DeliveryFailure.UNSENDABLE: RetryRule("all"),
}


class RetryState(NamedTuple):
    """What stands against a message: the tries that it has used, and the connections in a row that ended on it."""

    tries: int = 0
    losses: int = 0

    @property
    def doubts_the_link(self) -> bool:
        """Whether a connection must answer a Heartbeat before the message is sent on it."""
        return self.losses >= LOSSES_BEFORE_DOUBT


class RetryStep(NamedTuple):
    """What to do about a failure."""

    state: RetryState
    sets_aside: bool = False
    intervals: int = 0
    """How many times `retry_interval` to wait before the message is sent again."""


def after_failure(state: RetryState, failure: DeliveryFailure, attempts: int) -> RetryStep:
    """Apply `RULES` to a message that may have `attempts` tries."""
    rule = RULES[failure]
    losses = 0 if rule.ends_losses else state.losses + (rule.costs == "loss")
    if rule.costs in ("nothing", "loss") and losses < LOSSES_PER_TRY:
        return RetryStep(RetryState(state.tries, losses))
    tries = state.tries + 1
    return RetryStep(RetryState(tries), rule.costs == "all" or tries >= attempts, tries if rule.backs_off else 0)
