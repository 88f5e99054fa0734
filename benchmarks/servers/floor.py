"""The least that picows, one task for each call and our models can do. It checks no frame and keeps no order."""

import asyncio
from datetime import UTC, datetime

import picows
import uvloop

from benchmarks.servers import settings
from ocppj import InvalidPayload, v16

BOOTED = v16.BootNotificationResponse(
    status=v16.RegistrationStatus.ACCEPTED, current_time=datetime.now(UTC), interval=1
)
RUNNING: set[asyncio.Task[None]] = set()


async def handle(transport: picows.WSTransport, text: str) -> None:
    _, message_id, action, payload = text.split(",", 3)
    try:
        if action == '"MeterValues"':
            v16.MeterValuesRequest.from_json(payload[:-1])
            if settings.WAITS:
                await asyncio.sleep(0)
            reply = f"[3,{message_id},{v16.MeterValuesResponse().to_json()}]"
        else:
            reply = f"[3,{message_id},{BOOTED.to_json()}]"
    except InvalidPayload:
        reply = f'[4,{message_id},"FormationViolation","",{{}}]'
    transport.send(picows.WSMsgType.TEXT, reply.encode())


class Listener(picows.WSListener):
    def on_ws_frame(self, transport: picows.WSTransport, frame: picows.WSFrame) -> None:
        task = asyncio.create_task(handle(transport, frame.get_payload_as_utf8_text()))
        RUNNING.add(task)
        task.add_done_callback(RUNNING.discard)


async def main() -> None:
    server = await picows.ws_create_server(lambda _: Listener(), "127.0.0.1", 0, ssl=settings.tls(), backlog=4096)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main())
