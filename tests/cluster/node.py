"""One process of a cluster: `node.py csms NATS_URL` or `node.py api NATS_URL`. It prints its port.

A third argument is how many seconds its clocks are ahead. It also runs on the first release of ocppj.
"""

import sys
import time

import anyio
from fastapi import FastAPI

from ocppj import OcppError
from ocppj.cluster import NatsCluster
from tests.support.network import port_of, serving, serving_app
from tests.support.parties import open_csms, transfer


def api(cluster):
    app = FastAPI()

    @app.post("/{identity}/{text}")
    async def send(identity: str, text: str):
        try:
            return (await cluster.call(identity, transfer(text), timeout=1)).data
        except OcppError as error:
            return type(error).__name__

    return app


async def main(kind, url):
    async with NatsCluster(url) as cluster:
        async with serving(open_csms(cluster=cluster)) if kind == "csms" else serving_app(api(cluster)) as where:
            print(port_of(where) if kind == "csms" else where, flush=True)
            await anyio.sleep_forever()


ahead, wall, monotonic = float(*sys.argv[3:]), time.time, time.monotonic
time.time, time.monotonic = lambda: wall() + ahead, lambda: monotonic() + ahead
anyio.run(main, *sys.argv[1:3])
