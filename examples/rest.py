"""A CSMS inside a FastAPI application, with a route that resets a charger.

Run it with `uvicorn examples.rest:app --ws-max-size 4194304`. Stations connect to ws://127.0.0.1:8000/ocpp/<identity>.
"""

from datetime import UTC, datetime

from fastapi import FastAPI, HTTPException

from ocppj import Csms, NotConnected, OcppError, allow_anyone, v16


class Handlers(v16.HeartbeatHandler):
    async def on_heartbeat(self, request: v16.HeartbeatRequest, context: v16.CsmsContext) -> v16.HeartbeatResponse:
        return v16.HeartbeatResponse(current_time=datetime.now(UTC))


csms = Csms(Handlers(), authenticate=allow_anyone)
app = FastAPI()
app.mount("/ocpp", csms.asgi)


@app.post("/stations/{identity}/reset")
async def reset(identity: str, request: v16.ResetRequest) -> v16.ResetResponse:
    try:
        return await csms.call(identity, request)
    except NotConnected as error:
        raise HTTPException(404, str(error)) from error
    except OcppError as error:
        raise HTTPException(502, str(error)) from error
