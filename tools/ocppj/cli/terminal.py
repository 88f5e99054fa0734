"""Printing. Whatever a peer sent stays text: it cannot move the cursor, start a line or set a colour."""

import os
import sys
from collections.abc import Iterable, Sequence

import typer

from ocppj.model.tolerance import Tolerance


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def say(text: str = "", colour: str | None = None, *, err: bool = False) -> None:
    """One line, in colour only on a terminal."""
    stream = sys.stderr if err else sys.stdout
    shown = printable(text)
    is_coloured = colour is not None and stream.isatty() and not os.environ.get("NO_COLOR")
    print(typer.style(shown, fg=colour) if is_coloured else shown, file=stream)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Numbers to the right, text to the left."""
    body = list(rows)
    widths = [max(len(str(row[column])) for row in [header, *body]) for column in range(len(header))]
    is_number = [any(isinstance(row[column], int | float) for row in body) for column in range(len(header))]
    for row in [header, *body]:
        cells = zip(map(str, row), widths, is_number, strict=True)
        line = "  ".join(cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells)
        say(line.rstrip(), "cyan" if row is header else None)


def names(tolerance: Tolerance) -> list[str]:
    return [str(member.name) for member in tolerance]
