"""What the commands share: their common options, and how they end."""

import os
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Annotated, Literal, TypeAlias, TypeVar

import anyio
import typer
from typer import Option

from ocppj.cli import CANNOT_RUN, FAULTS_FOUND, UsageError
from ocppj.cli.terminal import say

T = TypeVar("T")
VersionName: TypeAlias = Literal["1.6", "2.0.1", "2.1"]
Bindings: TypeAlias = Annotated[
    str | None, Option(help="Generated bindings of your own: their folder, or their module.", metavar="PACKAGE")
]


def pem(text: str) -> object:
    return Option(help=text, exists=True, dir_okay=False, metavar="PEM")


@contextmanager
def plain_errors(*kinds: type[Exception]) -> Iterator[None]:
    expected: tuple[type[Exception], ...] = (UsageError, OSError, *kinds)
    try:
        yield
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(FAULTS_FOUND) from None
    except expected as error:
        for line in f"ocppj: {error}".split("\n"):
            say(line, "red", err=True)
        raise typer.Exit(CANNOT_RUN) from None


def run_async(work: Callable[[], Awaitable[T]], *, has_prompt: bool = False) -> T:
    """uvloop makes a terminal that it reads non-blocking, after which a long `print` fails."""
    if sys.stdin is None:  # descriptor 0 is closed, and uvloop aborts on closing one of its own with that number
        os.open(os.devnull, os.O_RDONLY)
    return anyio.run(work, backend_options={"use_uvloop": not has_prompt and find_spec("uvloop") is not None})
