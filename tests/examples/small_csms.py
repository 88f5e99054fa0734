"""A user's CSMS for `ocppj serve` to load. It knows one tag, and prints the meter at each stop."""

from ocppj import Csms, allow_anyone, v16, v201
from ocppj.testing import accepting, sample


def verdict(tag):
    return {"status": "Accepted" if tag == "04A2B3C4" else "Invalid"}


class Handlers16(v16.AuthorizeHandler, v16.StopTransactionHandler):
    async def on_authorize(self, request, context):
        return sample(v16.AuthorizeResponse, id_tag_info=verdict(request.id_tag))

    async def on_stop_transaction(self, request, context):
        print(f"{context.identity} stopped at {request.meter_stop} Wh")
        return v16.StopTransactionResponse()


class Handlers201(v201.AuthorizeHandler, v201.TransactionEventHandler):
    async def on_authorize(self, request, context):
        return sample(v201.AuthorizeResponse, id_token_info=verdict(request.id_token.id_token))

    async def on_transaction_event(self, request, context):
        if request.event_type == "Ended":
            print(f"{context.identity} stopped at {request.meter_value[-1].sampled_value[0].value:g} Wh")
        return v201.TransactionEventResponse()


others = [accepting(version, "csms") for version in (v16.VERSION, v201.VERSION)]
csms = Csms(Handlers16(), Handlers201(), *others, authenticate=allow_anyone)
