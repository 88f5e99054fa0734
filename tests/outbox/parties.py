"""A station with an outbox, its messages, and a CSMS that notes what arrives."""

from pathlib import Path

import anyio
import pytest

from ocppj import Admission, CallError, Station, Unauthorized, v16
from ocppj.testing import connect
from tests.support.parties import NOW, QUICK, booting, handler, heartbeat, open_csms

HERE = Path(__file__).parent


both_backends = pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])


def start(wh=0):
    return v16.StartTransactionRequest(connector_id=1, id_tag="A", meter_start=wh, timestamp=NOW)


def stop(wh=0):
    return v16.StopTransactionRequest(transaction_id=0, meter_stop=wh, timestamp=NOW)


READING = v16.MeterValuesRequest(connector_id=1, meter_value=[])


class Backend:
    """A CSMS that notes what arrives. A transaction's id is its first reading plus 100."""

    def __init__(self, statuses=None, **options):
        self.arrivals, self.refusals, self.is_open = [], 0, True
        answers = {
            v16.StartTransactionHandler: lambda request: v16.StartTransactionResponse(
                id_tag_info={"status": "Accepted"}, transaction_id=request.meter_start + 100
            ),
            v16.StopTransactionHandler: lambda _: v16.StopTransactionResponse(),
            v16.MeterValuesHandler: lambda _: v16.MeterValuesResponse(),
        }
        handlers = [handler(protocol, self._noting(answer)) for protocol, answer in answers.items()]
        self.csms = open_csms(
            booting(statuses=statuses), heartbeat(), *handlers, authenticate=self._authenticate, **options
        )

    async def _authenticate(self, handshake):
        if not self.is_open:
            raise Unauthorized
        return Admission()

    def _noting(self, answer):
        def note(request, context):
            self.arrivals.append((context.message_id, request, anyio.current_time()))
            if self.refusals:
                self.refusals -= 1
                raise CallError("InternalError")
            return answer(request)

        return note

    @property
    def transaction_ids(self):
        return [getattr(request, "transaction_id", "start") for _, request, _ in self.arrivals]


def station(outbox, identity="CP1", url="ws://test", **options):
    return Station(url, identity, **{"versions": [v16.VERSION], "backoff": QUICK, "outbox": outbox} | options)


def idle(outbox, identity="CP1", **options):
    """A station that never boots, so nothing leaves its outbox."""
    return connect(open_csms(), station(outbox, identity, **options))
