"""Run the benchmarks, and print the tables of docs/performance.md."""

import argparse
import logging
import resource
from collections.abc import Callable, Coroutine
from pathlib import Path

import uvloop

from benchmarks import calling, deviating, loading, serving
from benchmarks.processes import HAS_NODE
from benchmarks.report import Effort, Table, chart
from benchmarks.shapes import TLS

PARTS: dict[str, Callable[[Effort], Table | Coroutine[object, object, Table]]] = {
    "calls": serving.calls,
    "actions": serving.actions,
    "tolerated": deviating.tolerated,
    "large": deviating.large,
    "loud": deviating.loud,
    "budget": deviating.budget,
    "telemetry": serving.telemetry,
    "memory": serving.memory,
    "arrival": serving.arrival,
    "crowd": serving.crowd,
    "relay": serving.relay,
    "station": calling.station,
    "outbox": calling.outbox,
    "cluster": calling.cluster,
    "list": loading.local_list,
    "import": loading.imports,
}
QUICK = Effort(stations=100, crowd=200, rounds=1, seconds=0.05, large=(2**17,), shapes=(TLS,))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/nox -s bench --", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="only see that it works: the figures mean little")
    parser.add_argument("--chart", type=Path, metavar="SVG", help="draw the MeterValues figures into this file")
    options = parser.parse_args()

    logging.getLogger("ocppj").setLevel(logging.ERROR)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (2**15 if most < 0 else min(most, 2**15), most)
    )  # the servers inherit it
    if not HAS_NODE:
        print("ocpp-rpc is left out: it needs Node and `npm install`.\n")
    for name in options.only:
        result = PARTS[name](QUICK if options.quick else Effort())
        table = result if isinstance(result, Table) else uvloop.run(result)
        print(table, flush=True)
        if name == "calls" and options.chart:
            column = table.header.index(TLS.name)
            figures = {str(row[0]): figure for row in table.rows if isinstance(figure := row[column], float)}
            options.chart.write_text(chart("Microseconds of server CPU per MeterValues: handler waits, TLS", figures))


main()
