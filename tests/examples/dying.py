"""The reference CSMS, killed when its handler has returned from the call with the id "fatal", before the reply."""

import os
import runpy
import signal
from functools import partial

import ocppj


async def die(call, proceed):
    response = await proceed(call.request)
    if call.message_id == "fatal":
        os.kill(os.getpid(), signal.SIGKILL)
    return response


ocppj.Csms = partial(ocppj.Csms, middleware=[die])
runpy.run_module("examples.reference", run_name="__main__")
