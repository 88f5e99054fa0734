"""Working out a log's versions from its first frames."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain

from ocppj.cli import UsageError
from ocppj.cli.logs.audit import ActionCounts, Audit, Finding
from ocppj.cli.logs.entries import LogEntry
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Version

SAMPLE_SIZES = (200, 20_000)
"""Frames that the version is inferred from. The larger sample is taken if the smaller does not tell."""
MAX_SAMPLE_TEXT = 2**24


def with_versions(
    entries: Iterator[LogEntry], versions: Sequence[Version], name: str
) -> tuple[Sequence[Version], Iterator[LogEntry]]:
    """The versions that the log starts with, its main one first, and all of its entries again."""
    sample: list[LogEntry] = []
    size = 0
    for wanted in SAMPLE_SIZES:
        while len(sample) < wanted and size < MAX_SAMPLE_TEXT and (entry := next(entries, None)):
            sample.append(entry)
            size += len(entry.text)
        if not sample:
            raise UsageError(f'{name} holds no OCPP-J frames, such as [2,"id","Heartbeat",{{}}]')
        named = [version for entry in sample for version in versions if version.name == entry.version]
        if named or len(versions) == 1:
            return (named or versions)[:1], chain(sample, entries)
        if len(fitting := _infer(sample, versions)) == 1:
            break
    else:
        if not any(entry.hidden for entry in sample):
            names = " or ".join(each.name for each in fitting)
            raise UsageError(f"{name} could be OCPP {names}: say which with --version")
    trial = Audit(fitting, versions, Tolerance.NONE, defaultdict(ActionCounts), may_grow=True)
    for entry in sample:
        trial.judge(entry)
    return trial.versions.present, chain(sample, entries)


def _infer(sample: Sequence[LogEntry], versions: Sequence[Version]) -> list[Version]:
    """The versions that fit best. More than one means that the frames do not tell.

    Only faults that no tolerance mends count, or a sloppy charger would be taken for one of a roomier version. Where
    2.0.1 and 2.1 find the very same, the log has nothing of 2.1 in it, and 2.0.1 stands for both.
    """
    intolerable, paths = {}, {}
    for version in versions:
        audit = Audit([version], [], Tolerance.NONE, defaultdict(ActionCounts), may_grow=False)
        findings = list(map(audit.judge, sample))
        refusals = [finding.invalid if finding else None for finding in findings]
        paths[version.name] = [each and [fault.path for fault in each.faults] for each in refusals]
        intolerable[version] = list(map(_is_intolerable, findings))
    # Of versions that refuse as many frames but different ones, the log holds both, and the earlier one leads.
    least = min(intolerable.values(), key=lambda refused: (sum(refused), refused))
    best = sorted((each for each in versions if intolerable[each] == least), key=lambda each: each.name)
    if [each.name for each in best] == ["2.0.1", "2.1"] and paths["2.0.1"] == paths["2.1"]:
        return best[:1]
    return best


def _is_intolerable(finding: Finding | None) -> bool:
    return finding is not None and bool(finding.hidden or (finding.invalid and finding.invalid.tolerance is None))
