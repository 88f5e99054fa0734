import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import anyio

from tests.soak.supervisor import soak

parser = argparse.ArgumentParser(prog="scripts/nox -s soak --")
parser.add_argument("--seconds", type=float, default=600, help="for how long things break (default: 600)")
parser.add_argument("--stations", type=int, default=200, help="default: 200")
parser.add_argument("--seed", type=int, default=1, help="chooses the faults and their order (default: 1)")
parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder for the logs and the outboxes")
options = parser.parse_args()

with TemporaryDirectory() as temporary:
    if options.keep:
        options.keep.mkdir()
    counts, faults = anyio.run(soak, options.keep or Path(temporary), options.stations, options.seconds, options.seed)
for name, count in sorted(counts.items()):
    print(f"{count:9,} {name}")
print(*faults[:50] or ["All checks hold."], sep="\n")
sys.exit(bool(faults))
