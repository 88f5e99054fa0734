"""A CSMS that commands a simulated station, in any version."""

from ocppj import v16
from ocppj.testing import accepting
from tests.support.parties import open_csms, until

TOKEN = {"idToken": "04A2", "type": "Central"}


class Backend:
    """A CSMS that agrees to everything, and keeps what it hears."""

    def __init__(self, v, *own, **options):
        self.v, self.requests, self.errors, self._read = v, [], [], 0
        self.csms = open_csms(accepting(v.VERSION, "csms"), *own, middleware=[self._note], **options)

    async def _note(self, call, proceed):
        response = await proceed(call.request)
        if call.direction == "incoming":
            self.requests.append((call.action, call.request))
        return response

    async def ask(self, action, **payload):
        return (await self.csms.call("SIM", self.v.VERSION.command(action, payload))).to_dict()

    async def status(self, action, **payload):
        return (await self.ask(action, **payload))["status"]

    async def hear(self, action, **wanted):
        """The next such request, as a model."""
        while True:
            await until(lambda: self._read < len(self.requests))
            name, request = self.requests[self._read]
            self._read += 1
            if name == action and wanted.items() <= request.to_dict().items():
                return request

    async def hear_status(self, number, status):
        place, key = ("connectorId", "status") if self.v is v16 else ("evseId", "connectorStatus")
        await self.hear("StatusNotification", **{place: number, key: status})

    async def start(self, number=None):
        if self.v is v16:
            place = {} if number is None else {"connectorId": number}
            return await self.status("RemoteStartTransaction", idTag="04A2", **place)
        place = {} if number is None else {"evseId": number}
        return await self.status("RequestStartTransaction", idToken=TOKEN, remoteStartId=7, **place)

    async def hear_start(self):
        """The transaction's id."""
        if self.v is v16:
            await self.hear("StartTransaction", idTag="04A2")
            return sum(name == "StartTransaction" for name, _ in self.requests[: self._read])
        event = await self.hear("TransactionEvent", eventType="Started", triggerReason="RemoteStart", idToken=TOKEN)
        assert event.transaction_info.remote_start_id == 7
        return event.transaction_info.transaction_id

    async def stop(self, transaction):
        return await self.status(
            f"{'Remote' if self.v is v16 else 'Request'}StopTransaction", transactionId=transaction
        )

    async def hear_stop(self):
        """The reason."""
        if self.v is v16:
            return (await self.hear("StopTransaction")).reason
        return (await self.hear("TransactionEvent", eventType="Ended")).transaction_info.stopped_reason

    async def make(self, availability, number):
        if self.v is v16:
            return await self.status("ChangeAvailability", connectorId=number, type=availability)
        place = {"evse": {"id": number}} if number else {}
        return await self.status("ChangeAvailability", operationalStatus=availability, **place)

    async def set(self, key, component, variable, value):
        if self.v is v16:
            return await self.status("ChangeConfiguration", key=key, value=value)
        entry = {"component": {"name": component}, "variable": {"name": variable}, "attributeValue": value}
        return (await self.ask("SetVariables", setVariableData=[entry]))["setVariableResult"][0]["attributeStatus"]
