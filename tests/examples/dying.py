"""The reference CSMS, killed after it has handled two calls with the id "fatal", and before it answers either."""

import os
import runpy
import signal
from functools import partial

import anyio

import ocppj

handled = []


async def die(call, proceed):
    response = await proceed(call.request)
    if call.message_id == "fatal":
        handled.append(call)
        if len(handled) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        await anyio.sleep_forever()
    return response


ocppj.Csms = partial(ocppj.Csms, middleware=[die])
runpy.run_module("examples.reference", run_name="__main__")
