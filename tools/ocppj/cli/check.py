"""`ocppj check`."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.cli.logs.audit import ActionCounts, Audit
from ocppj.cli.logs.capture import Capture
from ocppj.cli.logs.decoding import check_encoding, text_of
from ocppj.cli.logs.inferring import with_versions
from ocppj.cli.logs.repeats import Deduplicator
from ocppj.cli.logs.reports import FileSummary, JsonReport, TextReport
from ocppj.cli.terminal import names, printable
from ocppj.model.tolerance import Tolerance


def run(
    files: Sequence[Path], version: str | None, bindings: str | None, tolerate: str, encoding: str | None, as_json: bool
) -> bool:
    """Whether every frame that the log shows is accepted."""
    tolerance, versions = _tolerance(tolerate), load_versions(version, bindings)
    check_encoding(encoding)
    tallies: defaultdict[str, ActionCounts] = defaultdict(ActionCounts)
    summaries = []
    with JsonReport() if as_json else TextReport() as report:
        for path in files:
            name = "stdin" if str(path) == "-" else str(path)
            with _opened(path, name) as read:
                capture = Capture(text_of(read, name, encoding))
                repeats = Deduplicator(capture)
                present, entries = with_versions(iter(repeats), versions, name)
                audit = Audit(present, versions, tolerance, tallies, may_grow=version is None)
                is_inferred = False
                for entry in entries:
                    is_inferred |= version is None and entry.version is None
                    if finding := audit.judge(entry):
                        report.finding(name, entry, finding)
            if not audit.frames:
                raise UsageError(f"{name} holds no frame that can be checked: its form hides all {audit.hidden}")
            summaries.append(
                FileSummary(
                    file=name,
                    version=present[0].name,
                    inferred=is_inferred,
                    frames=audit.frames.total(),
                    skipped_lines=capture.skipped_lines,
                    unanswered_requests=audit.unanswered.count,
                    unpaired_replies=audit.unpaired,
                    versions=dict(sorted(audit.frames.items())),
                    hidden_frames=audit.hidden,
                    repeated_frames=repeats.count,
                    printed_frames=audit.printed,
                )
            )
        report.summary(summaries, dict(sorted(tallies.items())))
    return not any(tally.invalid for tally in tallies.values())


def _tolerance(text: str) -> Tolerance:
    tolerance = Tolerance.NONE
    for word in text.upper().replace("-", "_").replace(",", " ").replace("|", " ").split():
        if (name := word.removeprefix("TOLERANCE.")) not in Tolerance.__members__:
            known = ", ".join(names(Tolerance.ALL | Tolerance.UNREADABLE_OPTIONALS))
            raise UsageError(f"unknown tolerance {word!r}; there are ALL, {known}")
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
