"""`ocppj check`."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.cli.logs.audit import Audit, Tally, infer
from ocppj.cli.logs.capture import Capture
from ocppj.cli.logs.decoding import check_encoding, text_of
from ocppj.cli.logs.reports import FileSummary, JsonReport, TextReport
from ocppj.cli.terminal import names, printable
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Version

SAMPLE_SIZES = (200, 20_000)
"""Frames that the version is inferred from. The larger sample is taken if the smaller does not tell."""
MAX_SAMPLE_TEXT = 2**24


def run(
    files: Sequence[Path], version: str | None, bindings: str | None, tolerate: str, encoding: str | None, as_json: bool
) -> bool:
    """Whether every frame is accepted."""
    tolerance, versions = _tolerance(tolerate), load_versions(version, bindings)
    check_encoding(encoding)
    tallies: defaultdict[str, Tally] = defaultdict(Tally)
    summaries = []
    with JsonReport() if as_json else TextReport() as report:
        for path in files:
            name = "stdin" if str(path) == "-" else str(path)
            with _opened(path, name) as read:
                capture = Capture(text_of(read, name, encoding))
                chosen, frames = _with_version(iter(capture), versions, name)
                audit, count = Audit(chosen, tolerance, tallies), 0
                for line, text in frames:
                    count += 1
                    if finding := audit.judge(text):
                        report.finding(name, line, finding)
            summaries.append(
                FileSummary(
                    name, chosen.name, version is None, count, capture.skipped_lines, audit.unanswered, audit.unpaired
                )
            )
        report.summary(summaries, dict(sorted(tallies.items())))
    return not any(tally.invalid for tally in tallies.values())


def _tolerance(text: str) -> Tolerance:
    tolerance = Tolerance.NONE
    for word in text.upper().replace("-", "_").replace(",", " ").replace("|", " ").split():
        if (name := word.removeprefix("TOLERANCE.")) not in Tolerance.__members__:
            raise UsageError(f"unknown tolerance {word!r}; there are ALL, {', '.join(names(Tolerance.ALL))}")
        tolerance |= Tolerance[name]
    return tolerance


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Callable[[int], bytes]]:
    """A function that reads the file, and moves a progress bar if a terminal is watching."""
    is_stdin = str(path) == "-"
    if is_stdin and sys.stdin.isatty():
        raise UsageError("name a file, or pipe a log in")
    try:
        opened = nullcontext(sys.stdin.buffer) if is_stdin else path.open("rb")
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
    bar = Progress(
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        disable=not sys.stderr.isatty(),
        redirect_stdout=sys.stdout.isatty(),
    )
    with opened as file, bar:
        task = bar.add_task(
            escape(printable(Path(name).name[-30:])), total=None if is_stdin else path.stat().st_size or None
        )

        def read(size: int) -> bytes:
            data = file.read(size)
            bar.advance(task, len(data))
            return data

        yield read


def _with_version(
    frames: Iterator[tuple[int, str]], versions: list[Version], name: str
) -> tuple[Version, Iterator[tuple[int, str]]]:
    sample: list[tuple[int, str]] = []
    size = 0
    for wanted in SAMPLE_SIZES:
        while len(sample) < wanted and size < MAX_SAMPLE_TEXT and (frame := next(frames, None)):
            sample.append(frame)
            size += len(frame[1])
        if not sample:
            raise UsageError(f'{name} holds no OCPP-J frames, such as [2,"id","Heartbeat",{{}}]')
        fitting = versions if len(versions) == 1 else infer([text for _, text in sample], versions)
        if len(fitting) == 1:
            return fitting[0], chain(sample, frames)
    raise UsageError(f"{name} could be OCPP {' or '.join(each.name for each in fitting)}: say which with --version")
