"""Which function answers which command."""

from collections.abc import Callable, Mapping
from functools import partial

from ocppj.cli.simulator import commands, configuring
from ocppj.cli.simulator.charger import Charger
from ocppj.cli.simulator.commands import IncomingCommand
from ocppj.cli.simulator.messages import Payload
from ocppj.model.base import Model
from ocppj.model.handlers import Context
from ocppj.model.version import Action, Version
from ocppj.session.routes import Fallbacks
from ocppj.testing.answers import agreeable_handlers

_COMMANDS: dict[str, Callable[[IncomingCommand], Payload]] = {
    "ChangeAvailability": commands.change_availability,
    "ExtendedTriggerMessage": commands.trigger,
    "GetTransactionStatus": commands.transaction_status,
    "RemoteStartTransaction": commands.start,
    "RemoteStopTransaction": commands.stop,
    "RequestStartTransaction": commands.start,
    "RequestStopTransaction": commands.stop,
    "Reset": commands.reset,
    "TriggerMessage": commands.trigger,
}
_ANSWERS = _COMMANDS | {
    "ChangeConfiguration": configuring.change_configuration,
    "GetBaseReport": configuring.get_base_report,
    "GetConfiguration": configuring.get_configuration,
    "GetReport": configuring.get_report,
    "GetVariables": configuring.get_variables,
    "SetVariables": configuring.set_variables,
}


def handlers(version: Version, chargers: Mapping[str, Charger]) -> Fallbacks:
    """One set serves a whole fleet: a request finds its charger by the identity. Other commands are agreed to."""
    own = {name: partial(_answer, chargers, action) for name, action in version.actions.items() if name in _ANSWERS}
    return Fallbacks(version, "station", {**agreeable_handlers(version, "station"), **own})


async def _answer(chargers: Mapping[str, Charger], action: Action, request: Model, context: Context[object]) -> Model:
    assert action.response is not None
    charger = chargers[context.identity]
    if action.name in _COMMANDS:
        await charger.settle()
    response = _ANSWERS[action.name](IncomingCommand(charger, action.name, request.to_dict(), context))
    charger.state.changed()
    return action.response.from_dict(response)
