"""Importing the bindings, and reading a large message."""

import subprocess
import sys
import time
import tracemalloc
from statistics import median

from benchmarks.messages import LOCAL_LIST
from benchmarks.report import Effort, Table
from ocppj import v16


def imports(effort: Effort) -> Table:
    times: dict[str, list[float]] = {"import ocpp.v201": [], "from ocppj import v201": []}
    for _ in range(2 * effort.rounds + 1):
        for statement, each in times.items():
            program = f"import time; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
            each.append(1e3 * float(subprocess.check_output([sys.executable, "-c", program], timeout=60)))
    return Table("Import", ["Statement", "ms"], [[f"`{name}`", median(each[1:])] for name, each in times.items()])


def local_list(effort: Effort) -> Table:
    def read_and_write(text: str) -> None:
        v16.SendLocalListRequest.from_json(text).to_json()

    texts = {entries: LOCAL_LIST.text(entries) for entries in (1000, 10_000)}
    times: dict[int, list[float]] = {entries: [] for entries in texts}
    for _ in range(4 * effort.rounds):
        for entries, text in texts.items():
            repeats = max(texts) // entries  # equal work, so that each size meets its share of garbage collections
            started = time.perf_counter()
            for _ in range(repeats):
                read_and_write(text)
            times[entries].append(1e3 * (time.perf_counter() - started) / repeats)
    table = Table("Reading a SendLocalList and writing it again", ["Entries", "ms", "Peak of Python's heap, KiB"])
    for entries, text in texts.items():
        tracemalloc.start()
        read_and_write(text)
        table.rows.append([entries, median(times[entries]), tracemalloc.get_traced_memory()[1] / 1024])
        tracemalloc.stop()
    return table
