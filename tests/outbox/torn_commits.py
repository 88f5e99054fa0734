"""Fills a folder with outboxes whose process died in the middle of a commit. It also runs on the releases.

The kernel kills a process that writes beyond its limit on the size of files. Each page in turn is that limit.
"""

import os
import resource
import shutil
import signal
import sys
from contextlib import closing, suppress
from pathlib import Path

from ocppj.outbox import OutboxError
from ocppj.outbox.store import Store

PAGE = 4096


def add(store, number=3, size=9000):
    store.add(str(number), "1.6", "StartTransaction", "x" * size, str(number), 10)


def deliver(store):
    store.delivered(store.first(), 7)


folder = Path(sys.argv[1])
whole = folder / "whole"
with closing(Store(whole, "CP1")) as opened:
    for each in range(3):
        add(opened, each, 1500)
for change in (add, deliver):
    for limit in range(4 * PAGE, whole.stat().st_size + 2 * PAGE, PAGE):
        path = shutil.copy(whole, folder / f"{change.__name__}-{limit}.db")
        if not os.fork():
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            change(Store(path, "CP1"))
            os._exit(0)
        if os.wait()[1] == 0:
            path.unlink()
        elif sys.argv[2:] == ["and reopen"]:
            with suppress(OutboxError):
                Store(path, "CP1").close()
