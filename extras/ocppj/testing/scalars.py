"""Texts and numbers that keep a field's limits. Each function gives the plainest first, and may repeat itself."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, islice

from ocppj.model import shapes
from ocppj.testing.matching import matching

_SITE = "https://example.com/"


def texts(shape: shapes.Text, count: int) -> Iterator[str]:
    longest = math.inf if shape.max_length is None else shape.max_length
    return (text for text in _candidates(shape, count) if len(text) <= longest and shape.fault_in(text) is None)


def _candidates(shape: shapes.Text, count: int) -> Iterator[str]:
    if shape.constant is not None:
        yield shape.constant
        return
    for start in (_SITE, "a:") if shape.is_uri else ("",):
        yield from (f"{start}{number}".ljust(shape.min_length, "x") for number in range(1, count + 1))
    matches = matching(shape.pattern or "", max(shape.min_length, 1), shape.max_length, count)
    for text in islice(matches, 100 * count):  # they may all fail to be a URI
        yield from (text, _SITE + text, f"a:{text}") if shape.is_uri else (text,)
    yield ""


def integers(shape: shapes.Integer, count: int) -> Iterator[int]:
    return _near(1, shape.minimum, shape.maximum, count)


def numbers(shape: shapes.Number, count: int) -> Iterator[float]:
    lows = [Fraction(repr(bound)) for bound in (shape.minimum, shape.above) if bound is not None]
    highs = [Fraction(repr(bound)) for bound in (shape.maximum, shape.below) if bound is not None]

    def multiples(step: Fraction) -> Iterator[float]:
        least = math.ceil(max(lows) / step) if lows else None
        most = math.floor(min(highs) / step) if highs else None
        return (float(each * step) for each in _near(math.ceil(1 / step), least, most, count + 2))

    # From coarse to fine, and then as coarse as it takes for huge floats to differ.
    powers = (Fraction(10) ** power for power in chain(range(0, -325, -1), range(1, 300)))
    for step in [Fraction(repr(shape.step))] if shape.step else powers:
        for number in multiples(step):
            if number not in (shape.above, shape.below) and shape.is_on_step(number):
                yield number


def _near(wanted: int, least: int | None, most: int | None, count: int) -> Iterator[int]:
    """The integers within the bounds that are nearest to `wanted`: upwards, and then downwards."""
    first = wanted if least is None else max(wanted, least)
    first = first if most is None else min(first, most)
    around = chain(range(first, first + count), range(first - 1, first - count, -1))
    return (each for each in around if (least is None or each >= least) and (most is None or each <= most))
