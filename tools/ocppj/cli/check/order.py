"""Putting the frames of a log that has its newest line first, as many web consoles show it, in the order of time."""

import pickle
from collections.abc import Iterator, Sequence
from itertools import chain
from tempfile import SpooledTemporaryFile

from ocppj.cli import UsageError
from ocppj.cli.check.parsing import LogEntry
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, DIALECTS
from ocppj.wire.frames import read_frame

_SAMPLE_SIZES = (200, 20_000)
"""The larger sample is taken if the smaller does not tell."""
_MAX_SAMPLE_TEXT = 2**24
_BATCH = 2000
_MAX_IN_MEMORY = 2**22


def sampled(entries: Iterator[LogEntry]) -> Iterator[list[LogEntry]]:
    """The first frames of a log, and then more of them. It is the same list each time, which grows."""
    sample: list[LogEntry] = []
    for wanted in _SAMPLE_SIZES:
        _fill(sample, entries, wanted)
        yield sample


def _fill(sample: list[LogEntry], entries: Iterator[LogEntry], wanted: int) -> list[LogEntry]:
    size = sum(len(entry.text) for entry in sample)
    while len(sample) < wanted and size < _MAX_SAMPLE_TEXT and (entry := next(entries, None)):
        sample.append(entry)
        size += len(entry.text)
    return sample


def oldest_first(entries: Iterator[LogEntry]) -> tuple[Iterator[LogEntry], bool]:
    """A log's frames in the order of time, and whether the log has them the other way round."""
    for sample in sampled(entries):
        if lead := _lead_of_replies(sample):
            break
    whole = chain(sample, entries)
    return (_reversed(whole), True) if lead > 0 else (whole, False)


def _lead_of_replies(sample: Sequence[LogEntry]) -> int:
    """How many more replies have the nearest request of their id after them than before them."""
    frames = [read_frame(entry.text, DIALECTS["2.1"]) for entry in sample]
    calls = [
        (frame.id, frame.kind == CALL)
        for frame in frames
        if frame.id is not None and frame.kind in (CALL, CALLRESULT, CALLERROR)
    ]
    while len(sample) in _SAMPLE_SIZES and calls and calls[-1][1]:  # the replies to these may lie beyond the sample
        calls.pop()
    before, after = _distances(calls), _distances(calls[::-1])[::-1]
    return sum((back > on) - (back < on) for back, on in zip(before, after, strict=True))


def _distances(calls: Sequence[tuple[str, bool]]) -> list[float]:
    """For each reply, how far back the last request of its id is."""
    asked_at: dict[str, int] = {}
    distances = []
    for index, (message_id, is_request) in enumerate(calls):
        if is_request:
            asked_at[message_id] = index
        else:
            distances.append(index - asked_at.get(message_id, float("-inf")))
    return distances


def _reversed(entries: Iterator[LogEntry]) -> Iterator[LogEntry]:
    """By way of a temporary file with no name, so that memory stays flat."""
    try:
        with SpooledTemporaryFile(_MAX_IN_MEMORY) as file:
            starts = []
            while batch := _fill([], entries, _BATCH):
                starts.append(file.tell())
                pickle.dump(batch, file)
            for start in reversed(starts):
                file.seek(start)
                yield from reversed(pickle.load(file))
    except OSError as error:
        raise UsageError(f"cannot turn the log round in a temporary file: {error.strerror}") from None
