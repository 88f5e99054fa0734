"""The waits between a station's attempts to reconnect (section 5.3)."""

import math
import random
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Backoff:
    """How long a station waits before it tries to connect again, as the standard's RetryBackOff variables say.

    The wait begins at `wait_minimum` seconds and doubles up to `repeat_times` times. Up to `random_range` seconds are
    added to each.
    """

    wait_minimum: float = 5
    random_range: float = 10
    repeat_times: int = 5

    def __post_init__(self) -> None:
        if not all(0 <= value < math.inf for value in (self.wait_minimum, self.random_range, self.repeat_times)):
            raise ValueError("the values of a Backoff must be finite and not negative")

    def delay(self, attempt: int) -> float:
        """Seconds to wait before this attempt, counted from 0."""
        doublings = min(attempt, self.repeat_times, 64)  # more would overflow, and outlast the sun
        return self.wait_minimum * 2.0**doublings + random.uniform(0, self.random_range)
