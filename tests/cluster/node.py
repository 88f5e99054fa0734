"""One process of a cluster: `node.py csms NATS_URL` or `node.py api NATS_URL`. It prints its port.

A third argument is how many seconds its clocks are ahead. It also runs on the releases, so it uses only their API.
"""

import socket
import sys
import time

import anyio
import uvicorn
from fastapi import FastAPI

from ocppj import OcppError
from ocppj.cluster import NatsCluster
from tests.support.parties import booting, echo, heartbeat, open_csms, transfer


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
    async with NatsCluster(url) as cluster, anyio.create_task_group() as tasks:
        if kind == "csms":
            csms = open_csms(heartbeat(), echo(), booting(statuses=["Rejected"]), cluster=cluster)
            print(await tasks.start(csms.serve, "127.0.0.1", 0), flush=True)
        else:
            listener = socket.create_server(("127.0.0.1", 0))
            print(listener.getsockname()[1], flush=True)
            await uvicorn.Server(uvicorn.Config(api(cluster), log_config=None)).serve([listener])


ahead, wall, monotonic = float(*sys.argv[3:]), time.time, time.monotonic
time.time, time.monotonic = lambda: wall() + ahead, lambda: monotonic() + ahead
anyio.run(main, *sys.argv[1:3])
