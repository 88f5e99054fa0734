"""One transaction, from its authorisation until its connector is free again."""

import anyio

from ocppj.cli.simulator import settings
from ocppj.cli.simulator.link import CsmsLink, expect_accepted
from ocppj.cli.simulator.messages import PERIODIC, verdict
from ocppj.cli.simulator.state import WH_PER_READING, ChargerState, Connector, Transaction
from ocppj.model.errors import OcppError


async def charge(state: ChargerState, link: CsmsLink, connector: Connector) -> None:
    """Run the transaction that has claimed `connector`. A failure is reported, and not raised."""
    transaction = connector.transaction
    assert transaction is not None
    try:
        await _announce(state, link, connector)
        if await _start(state, link, connector, transaction):
            await _announce(state, link, connector)
            await _meter(state, link, connector, transaction)
            await _stop(state, link, connector, transaction)
            state.finished += 1
            await _announce(state, link, connector)
    except OcppError as error:
        link.report(error)
    connector.transaction = None
    await _announce(state, link, connector)
    state.running -= 1
    state.changed()


async def _announce(state: ChargerState, link: CsmsLink, connector: Connector) -> None:
    is_news = link.version.name == "1.6" or connector.status not in ("Charging", "Finishing")  # 2.x: still Occupied
    if state.scenario.stays and state.is_registered and is_news:
        await link.tell(link.messages.status(connector))


async def _start(state: ChargerState, link: CsmsLink, connector: Connector, transaction: Transaction) -> bool:
    if not transaction.is_remote or state.settings[settings.AUTHORIZE_REMOTE_START]:
        expect_accepted("Authorize", verdict(await link.call(link.messages.authorize(transaction))))
    if transaction.stop_reason:
        return False
    state.unanswered.add(transaction)
    try:
        response = await link.call(link.messages.start(connector, transaction))
    finally:
        state.unanswered.discard(transaction)
        state.changed()
    transaction.id = response.get("transactionId", transaction.id)
    transaction.phase, transaction.metered_until = "Charging", anyio.current_time()
    # A fleet shares one token, so a CSMS may well say ConcurrentTx to the transaction that each station plays.
    if transaction.is_remote and verdict(response) != "Accepted" and state.settings[settings.STOP_ON_INVALID_ID]:
        state.stop([transaction], "DeAuthorized")
    return True


async def _meter(state: ChargerState, link: CsmsLink, connector: Connector, transaction: Transaction) -> None:
    scenario, taken = state.scenario, 0
    send = link.tell if scenario.stays else link.call
    while taken != transaction.readings:
        if transaction.readings is None:
            await state.interval(settings.SAMPLE_INTERVAL, lambda: transaction.stop_reason)
        else:
            await state.until(lambda: transaction.stop_reason, scenario.interval)
        if transaction.stop_reason:
            return
        taken += 1
        if transaction.readings is not None:
            connector.wh += WH_PER_READING
        if state.is_registered and (measurands := state.settings[settings.MEASURANDS]):
            await send(link.messages.reading(connector, measurands, PERIODIC, scenario.custom_data))


async def _stop(state: ChargerState, link: CsmsLink, connector: Connector, transaction: Transaction) -> None:
    connector.measure()
    transaction.phase, transaction.stop_reason = "Finishing", transaction.stop_reason or "Local"
    message = link.messages.stop(connector, transaction)
    if state.scenario.stays:  # the CSMS must hear of it, however long it is away
        await state.until(lambda: state.is_registered or state.is_closing or state.reset)
    await link.call(message)
